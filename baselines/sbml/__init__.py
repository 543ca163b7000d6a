"""SBML files by nsfd and by libRoadRunner: the cases of the SBML Test Suite, or any folder of models."""
