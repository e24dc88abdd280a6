"""Phase connection: what a precise distance says of a pulsar term's phase.

A pulsar's term lags its Earth term by a phase that the source and the distance fix. With the lag
free, the posterior is smooth. Tying it to the distance multiplies that posterior by one factor for
each such *anchor*, which swings from fringe to fringe and averages to one over them.
"""
