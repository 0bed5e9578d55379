from eisdl.cli.train import main

main()
