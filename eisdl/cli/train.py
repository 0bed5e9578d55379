"""`eisdl train`, which `python train.py` also runs."""

import argparse
import sys
from collections.abc import Sequence

from eisdl import cli
from eisdl.cli.models import add_plugin_argument

_EXAMPLES = """\
examples:
  eisdl train model=discriminant data=perugia
  eisdl train data=files data.path=spectra.csv "circuit='R0-p(R1,C1)'"
  eisdl train -m seed=1,2,3
  eisdl train resume=outputs/RUN

resume= imports the plugins and classes that the folder names, so resume only folders you trust.
"""


def main() -> None:
    sys.exit(cli.main(["train", *sys.argv[1:]]))


def run_overrides(arguments: Sequence[str]) -> None:
    parser = _parser()
    args = parser.parse_intermixed_args(arguments)

    from eisdl.launch.config import Configs
    from eisdl.launch.overrides import quoted

    if args.plugin:
        args.overrides.append(quoted("plugins", args.plugin))
    if args.help:
        print(parser.format_help())
        with Configs(args.config_dir) as configs:
            print("choices:")
            for group in configs.groups:
                options = configs.options(group)
                print(f"  {group}={', '.join(options)}")
    elif args.cfg:
        with Configs(args.config_dir) as configs:
            print(configs.show(args.overrides, args.cfg, resolve=args.resolve), end="")
    else:
        from eisdl.launch.train import train

        train(args.overrides, multirun=args.multirun, config_dir=args.config_dir)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="eisdl train",
        description="Train a model and write its run folder.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument("-h", "--help", action="store_true", help="show this help and the choices")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over a=1,2 b=x,y")
    parser.add_argument(
        "-cd", "--config-dir", metavar="DIR", help="a folder of your own configs and their modules"
    )
    add_plugin_argument(parser)
    parser.add_argument(
        "-c", "--cfg", choices=["job", "hydra", "all"], help="print the config and do not train"
    )
    parser.add_argument("--resolve", action="store_true", help="with --cfg, fill in ${...}")
    return parser
