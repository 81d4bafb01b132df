"""What a phase has beside its kernel: timed costs, sampled controls and soft limits."""
