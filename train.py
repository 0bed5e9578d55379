from eisdl.training import main

main()
