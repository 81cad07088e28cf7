"""The machine that a run is on: its FEniCSx, ranks, threads, memory and cache of compiled forms."""
