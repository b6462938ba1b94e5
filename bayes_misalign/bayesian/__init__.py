"""Model builders, step methods and samplers: the only place that imports PyMC or PyTensor."""
