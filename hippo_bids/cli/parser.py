"""From arguments to one frozen settings object. The flags are declared in ``settings``."""

from __future__ import annotations

from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from dataclasses import MISSING, Field, fields
from typing import Any

from hippo_bids import __version__
from hippo_bids.settings import Settings
from hippo_bids.settings.general import absolute_path

_LABEL_SOURCES = ("labels", "hippunfold", "freesurfer", "ashs")


def _sections() -> Iterator[tuple[str, Any]]:
    for section in fields(Settings):
        if section.default_factory is not MISSING:
            yield section.name, section.default_factory


def _argparse_arguments(option: Field[Any]) -> dict[str, Any]:
    arguments = {"dest": option.name, "default": option.default}
    if option.default is False:
        arguments["action"] = "store_true"
    elif option.metadata["argparse"].get("nargs") == "+":
        # A repeated flag adds to the list instead of silently replacing it.
        arguments |= {"action": "extend", "default": None}
    return arguments | option.metadata["argparse"]


def _with_hyphens(argument: str) -> str:
    flag, equals, value = argument.partition("=")
    return flag.replace("_", "-") + equals + value if flag.startswith("--") else argument


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="hippo-bids",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Subfields, shape, microstructure, connectivity and vessels of the "
        "hippocampus from a BIDS dataset, and their statistics.",
        epilog="Flags may be spelled with hyphens or underscores. Exit status: 0 all done; "
        "1 unusable input, or some participant failed; 2 invalid arguments.",
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", metavar="BIDS_DIR", type=absolute_path, help="the raw dataset")
    parser.add_argument(
        "output_dir", metavar="OUTPUT_DIR", type=absolute_path, help="folder for the derivatives"
    )
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="process each participant, or compare the processed ones",
    )
    parser.add_argument("--version", action="version", version=f"hippo-bids {__version__}")
    for _, section in _sections():
        group = parser.add_argument_group(section.__doc__)
        for option in fields(section):
            flag = "--" + option.name.replace("_", "-")
            group.add_argument(flag, *option.metadata["aliases"], **_argparse_arguments(option))
    return parser


def _contradictions(settings: Settings) -> Iterator[str]:
    inputs, execution = settings.inputs, settings.execution
    kinds = [kind for kind, _ in inputs.derivatives]
    if len(set(kinds)) < len(kinds):
        yield "--derivatives names one kind twice"
    # HippUnfold may come beside another source, for its surfaces.
    if len([kind for kind in kinds if kind in _LABEL_SOURCES and kind != "hippunfold"]) > 1:
        yield "--derivatives takes only one of labels, freesurfer and ashs"
    if execution.nprocs and execution.omp_nthreads and execution.omp_nthreads > execution.nprocs:
        yield "--omp-nthreads cannot be more than --nprocs"
    if inputs.big_delta and inputs.small_delta and inputs.small_delta > inputs.big_delta:
        yield "--small-delta cannot be longer than --big-delta"
    if settings.group.tfce and not settings.group.permutations:
        yield "--tfce needs --permutations, such as 5000"
    if settings.group.normative and settings.group.normative_model:
        yield "--normative fits a reference and --normative-model reads one: give only one"


def parse_settings(arguments: Sequence[str]) -> Settings:
    """Exits with status 2 on invalid arguments."""
    parser = build_parser()
    parsed = vars(parser.parse_args([_with_hyphens(argument) for argument in arguments]))
    for name, section in _sections():
        given = {option.name: parsed.pop(option.name) for option in fields(section)}
        parsed[name] = section(
            **{
                key: tuple(value) if isinstance(value, list) else value
                for key, value in given.items()
                if value is not None
            }
        )
    settings = Settings(**parsed)
    for contradiction in _contradictions(settings):
        parser.error(contradiction)
    return settings
