"""Estimating the flux and its error from sums of a few features of each sample.

Equation numbers throughout this package are those of ``docs/reference/estimator.rst``. The modules
share these terms. A *feature* is a function of one sample that is summed over the frames. The
*analogue mean* is the plain mean of the samples over the gain. The *count*, or counted flux, is the
more precise estimate from all features, which assumes steady light. The *gap* is the analogue mean
less the count. The *analogue share* is the weight, from 0 to 1, of the analogue mean in a pixel's
final flux. A *box* is the 5 x 5 pixels around a pixel, and a *cell* is one tile of 4 x 4 pixels.
The *excess* of a gain is the logarithm of its ratio to the model's.
"""
