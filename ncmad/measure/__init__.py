"""Simulation, baselines, sweeps and reports."""
