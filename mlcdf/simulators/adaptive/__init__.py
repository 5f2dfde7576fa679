"""Adaptive leaps: each path chooses its own steps, and keeps channels with few molecules exact.

A path has whole counts x, and for each channel a real number of firings that it *owes*. Its
real-valued state y is x with those firings made. One leap goes like this:

1. `split`: a channel is *slow* if one firing would matter, and otherwise *fast*.
2. `drift`: in substeps, the fast channels move y by their rate equations, and what they owe grows.
   Slow channels fire one by one, at their exact times, on that moving state.
3. `noise`: each fast channel fires a Poisson number of times, with the mean that it owes. That
   noise really came throughout the leap, so each channel then owes what the noise would have
   changed its firings by. This *carry* makes the mean and the variance right to second order.

`kernel` repeats that, and `tuning` chooses its settings. `implicit` has the forms of steps 2 and 3
for stiff networks.
"""
