"""What changes from volume to volume: head motion, eddy currents and dropouts."""
