"""The parts of the slopes' variance."""
