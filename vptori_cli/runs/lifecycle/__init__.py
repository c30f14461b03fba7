"""A run: the sequence of tori with one rotation vector ω, continued in ε and saved in one file.

Start reading at `compute.run_problem`, which is what `vptori continue` calls.

==============  ==========================================================================
`loop`          the loop that solves for each torus and measures it
`compute`       that loop with a run file; `tori` is the same loop without a file
`entries`       the record of each torus, and the indicators of breakup derived from it
`resume`        whether a spec can continue a saved run; `changes` compares the systems
`diagnosis`     the cause of the end of a run
`fit`           the estimate of ε_cr; `bracketing` brackets ε_cr with long orbits
`select`        one torus of a run, at any ε; `report` analyzes that torus
`progress`      what a run announces to the monitor
==============  ==========================================================================

Throughout, the *distance* of a value of ε is its distance from the initial ε, in the direction of the continuation.
"""
