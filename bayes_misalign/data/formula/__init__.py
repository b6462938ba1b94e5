"""A formula's parser and evaluator."""
