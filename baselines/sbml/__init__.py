"""Runs SBML files with nsfd and with libRoadRunner: the cases of the SBML Test Suite, or any folder of models."""
