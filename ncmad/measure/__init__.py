"""Simulation, baselines, sweeps and live runs."""
