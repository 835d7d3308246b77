"""The diffusion models by name.

A model is registered by its name in ``settings.microstructure.MODEL_NAMES``, which the command line
must know without loading any of them. Its module or folder in ``models`` bears that name.
"""

from __future__ import annotations

import importlib

from hippo_bids.microstructure.model import Model
from hippo_bids.settings import Settings
from hippo_bids.settings.microstructure import MODEL_NAMES


def _model_class(name: str) -> type[Model]:
    module = importlib.import_module(f"hippo_bids.microstructure.models.{name}")
    (found,) = (
        item
        for item in vars(module).values()
        if isinstance(item, type) and issubclass(item, Model) and vars(item).get("name") == name
    )
    return found


def configured_models(settings: Settings) -> list[Model]:
    """The models of ``--models``, or all of them, each configured with its options."""
    chosen = settings.microstructure.models or MODEL_NAMES
    return [_model_class(name).from_settings(settings) for name in MODEL_NAMES if name in chosen]
