"""The solver beside its peers, all held to one independent duality gap."""
