"""The search for the posterior's modes, from which the chains and the EM runs start."""
