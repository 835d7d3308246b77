"""Q-ball and tensor tractography inside the hippocampus, and the connectome of its regions."""

from hippo_bids.tractography.connectome import Connectome
from hippo_bids.tractography.field import NotCoveredError, TrackingField, tracking_field
from hippo_bids.tractography.nodes import Nodes, connectome_nodes
from hippo_bids.tractography.pathways import Pathway, PathwayFilter, PathwayUnavailableError
from hippo_bids.tractography.shells import TrackingShell, UnsupportedSchemeError
from hippo_bids.tractography.streamlines import Streamlines
from hippo_bids.tractography.tracking import TrackingRules, track

__all__ = [
    "Connectome",
    "Nodes",
    "NotCoveredError",
    "Pathway",
    "PathwayFilter",
    "PathwayUnavailableError",
    "Streamlines",
    "TrackingField",
    "TrackingRules",
    "TrackingShell",
    "UnsupportedSchemeError",
    "connectome_nodes",
    "track",
    "tracking_field",
]
