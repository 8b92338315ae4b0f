"""The penalized fit. It is a `domain`, a `likelihood`, one of the `penalties`, and the
`selection` of that penalty's weights. The `solver` finds the optimum of each such problem."""
