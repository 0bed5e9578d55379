"""The earlier name of `python -m scripts.platforms.cortex_m4`."""

from scripts.platforms.cortex_m4 import main

if __name__ == "__main__":
    main()
