"""SANDI and its two estimators."""

from hippo_bids.microstructure.models.sandi.model import Sandi as Sandi
