"""Adaptive leaps: each path chooses its own steps, and keeps channels with few molecules exact.

A path has whole counts x, and for each channel a real number of firings that it *owes*. Its
real-valued state y is x with those firings made. One leap goes like this:

1. `split`: a channel is *slow* if one firing would matter, and otherwise *fast*.
2. `drift`: in substeps, the fast channels move y by their rate equations, and what they owe grows.
   Slow channels fire one by one, at their exact times, on that moving state.
3. `noise`: each fast channel fires a Poisson number of times, with the mean that it owes. That
   noise really came throughout the leap, so each channel then owes what the noise would have
   changed its firings by. This *carry* makes the mean and the variance right to second order.

`kernel` repeats that, and `tuning` chooses its settings. `state` has what the steps share, and each
step keeps its own scratch in its own record. `carry` has the derivation of the carry. `implicit`
has the forms of steps 2 and 3 for stiff networks, and `stiffness` says when they are safe.

The bias is estimated from a *twin* sample whose leaps are three times as long. So each source of
bias must be either controlled by itself, or larger in the twin, whatever cuts a leap short.

The carry's remainder
    It goes as the square of the leap. Where outputs, slow firings or a law's changes in time cut
    both samples' leaps alike, `drift` shortens the fine sample's until the turnover decides again.
    It stops at leaps so short that the remainder is far below the tolerance.
The last leap before an output
    It has no carry. Its length is a share of the turnover, so it is three times longer in the twin.
The error of a substep
    Its tolerance is larger in the twin. Between two cuts the fine sample takes at least three
    substeps for the twin's one, unless their error is harmless: 0.001 standard deviations in all.
A slow firing that changes a fast rate
    The noise of the leap so far belongs to the old rate. So `firing` holds such a firing back until
    that noise has been added.
The time of a slow firing
    It may be missed by a share of the substep times the turnover. The next wait makes up for it.
The variance that implicit leaps damp
    It is the same in both samples, so it is restored. Leaps shorten toward an output, an alarm, a
    feature in time, and any slow firing that could stop the relaxation and freeze the loss in.
The shift of a nonlinear rate that the damped noise would make
    It does not grow with the leap, so the twin is given eight times as much. Where it is large,
    `tuning` rules implicit leaps out.
Growth and oscillation that implicit leaps damp
    A leap stays shorter than the fastest that the pilot sees. One that only rare paths show is
    missed: that is the one source which is neither controlled nor larger in the twin.
Whole numbers
    What is owed is rounded without bias. Poisson numbers are within 0.0002 in their CDF. A leap
    that would take a count below 0 is drawn again, which is likelier in the twin.
Paths that grow without bound
    Their share of the whole run is added to the bias.
"""
