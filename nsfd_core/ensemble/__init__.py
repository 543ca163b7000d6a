"""Ensembles: many runs of one model, divided into chunks for threads or an executor."""
