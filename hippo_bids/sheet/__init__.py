"""The folded sheet of the pyramidal layer: its surfaces, thickness and folding."""

from hippo_bids.sheet.fit import Sheet, fit_sheet
from hippo_bids.sheet.layers import SheetError
from hippo_bids.sheet.morphometry import measure_sheet

__all__ = ["Sheet", "SheetError", "fit_sheet", "measure_sheet"]
