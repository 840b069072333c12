"""Common factors on which each unit has its own loadings.

`options` reads ``factors=``, and `choice` decides between the two ways to estimate factors: from
the regressors' `period_means`, or `joint`ly with the slopes. Either gives a `factor_fit.FactorFit`.
`spectrum` tells factors from noise, and `missed` asks whether a fit leaves one that matters.
"""
