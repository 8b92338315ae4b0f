"""The tuned constants of the penalized fit, each with its reason.

`python -m benchmarks.ablation` sets each one to a neutral or a distant value, and measures what is
lost, as `python -m benchmarks.censored ablation` does for censored rows. Guards against rounding
and overflow, and numbers that a formula or a released meaning fixes, stand where they are used.
"""

# Ties

PEER_SHARE = 0.25
"""A value's peers have at least this share of its count. Neighbours on a lattice nearly always do,
and the stray values between them do not."""

LEAST_RUN = 4
"""So many values, evenly spaced, are rounding. Two or three are as likely to be atoms."""

HEAP_RATIO = 1.15
"""A heap stands above its neighbours by this factor, which a trend in the density does not give."""

HEAP_ISOLATION = 1 / 3
"""Of the heaps' spacing, within which a heap has no rival. Chance peaks have nearer ones."""

HEAP_EVENNESS = 0.02
"""By which the gaps between heaps may differ. Favourite prices are even only roughly."""

HEAP_MAJORITY = 2 / 3
"""Of the rows at the evenly spaced values, that must be on a heap."""

BACKGROUND_SHARE = 2 / 3
"""Of the commonest value between two heaps, that the finer rounding's values reach."""

HEAP_LAYERS = 3
"""The most roundings to peel off, as for ages that heap on tens and on fives."""

ATOM_RATIO = 20
"""An atom has so many times its neighbours' count. The zeros of an ordinary count have fewer."""

ATOM_SHARE = 0.005
"""The least share of the rows at one value that a default mesh resolves, and a user hears of."""

ATOM_SHARE_AMONG_REPEATS = 0.05
"""The same where rows repeat. A chain can stay on one value for a few percent of its length."""

ATOM_WIDTH = 0.002
"""Of the other values' interquartile range. A narrower peak takes more of the mesh."""

WRITTEN_DIGITS = 6
"""Longer values come from a computation, so they do not tie by chance."""

FEW_VALUES = 20
"""Values that are worth fewer observations than this are codes, levels or prices, not repeats."""

FEW_WRITTEN_VALUES = 45
"""The same for short values that come in no order, such as a few dozen prices."""

BOOTSTRAP_SHARE = 0.7
"""Of its distinct rows, that a bootstrap of any size is worth. The least is 0.77, less chance."""

ALIKE_SHARE = 1 / 3
"""Of the distinct rows, that a shuffled chain is worth at least. Favourites are worth less."""

FEW_REPEATS = 0.1
"""Repeats that cost less than this share of the sample are a few duplicated rows, and no chain."""

FULL_LATTICE = 0.5
"""Where adjacent cells pair up this often beside ties, few are empty and counts have a trend."""

NODES_PER_ROW = 4
"""In a cell's quadrature rule, so that its noise is well under the sample's."""

RARE_CELL_SHARE = 0.1
"""Of a typical cell's nodes, that every cell gets. A histogram's tails are noisy with fewer."""

MAX_NODES = 2**15
"""In all the cells together. It bounds the time of a step."""

SKETCH_ROWS = 2**16, 2**18
"""The rows from which ties are read and a mesh is built, and those that are fitted if a column
proves coarse. They bound the memory."""

# The default mesh

TAIL_ROWS = 8
"""The rows at each end whose spread is the tail's scale. Fewer are noisy, and more are no tail."""

REACH = 0.5, 4.0
"""How far the mesh goes past the last row, in that scale: at a cliff, and how that grows as the
tail thins. New points fall outside a shorter mesh. In a longer one ψ must bend to make a cliff."""

CLIFF = 1.4, 2.0
"""The last rows' spread, over a uniform law's: below the first they stop short, and the mesh ends
one gap past them. Above the second they thin out."""

CLIFF_ROOTS = 1.5
"""Times √n, the rows that decide that. With fewer, a uniform sample often seems to thin out."""

FEW_FOR_A_CLIFF = 30
"""Rows, about which no cliff can be told from a tail, and a tail is the safer guess."""

SMALL_SAMPLE_REACH = 24
"""Over n, how much further it may go in a small sample, which leaves more beyond its extremes."""

FULL_SIZE = 4000
"""The sample size that the knots and vertices below are for. They follow its fourth root."""

SCALE_RANGE = 1 / 3, 2.5
"""The least share of the vertices that a small sample gets, and the most knots that a large one
gets, as a multiple. Fewer lose clusters, and more only cost time."""

KNOTS = 76, 2, 1, 1
"""In one to four dimensions, the first grid is as fine as so many quantiles. On a line more change
nothing, and above it bisection does better with the vertices."""

GROWTH = 0.15, 1, 3, 5
"""How fast its spacing grows away from the data. The flanks of a spike need it slow on a line."""

GRID_SHARE = 1 / 3
"""The most of the vertices that the first grid may take, which heavy tails would exceed."""

PROBES = 32
"""Quantiles that look for dense spots, which a coarse first grid would miss."""

VERTICES = 1680, 1920, 2400
"""The most that the first mesh aims at in two, three and four dimensions. More cost time, and the
refinement adds them where the data need them."""

CLUSTER_EXPONENT = 0.4
"""A small sample's vertices grow as this power of the number of its clusters."""

ROUNDNESS = 0.2, 0.8
"""The determinant of the correlations below which the grid is sheared, in the plane and above it.
Real columns have edges along the axes, but above the plane vertices are too few to follow them."""

GUIDES = 4000
"""Points that steer the bisection: a few for each vertex."""

# The tail past it. `python -m benchmarks.tails ablation` measures these.

SURPRISE_ROWS = 0.5
"""The weight of the Student law, in rows. More costs every ordinary row, and less makes a stray
one dearer."""

ROWS_PAST_ZERO = 0.5
"""Where the rows end on an atom at zero, the tail has at most this within their last digit past
it. With none, a zero that arithmetic has moved would be all but impossible."""

EXCESS_SHARE = 0.2
EXCESS_ROOTS = 3.0
"""The Pareto law is fitted to this share of the rows, or to so many times √n if that is fewer.
More reach into the body, and fewer leave its shape to chance."""

TYPICAL_SHAPE = 0.5
"""The prior mean of that shape. With no prior, a few rows often get a tail that has no mean."""

FORECAST_HAZARD = 4.0
"""Its hazard at the mesh's edge, times the distance there, past which it is brief and is cut down.
For a power law that product is the exponent."""

FORECAST_ROWS = 0.05
"""It is followed until it expects this many rows further out: a return period of 20 samples."""

# The first mesh on a polygon, the sphere, a surface or a network

COAST_ANGLE = 5
"""The least angle in a polygon's first mesh, in degrees. Along a fine coast, a larger one takes
many vertices and gains nothing."""

FIRST_CUTS = (150, 60), (2000, 1600)
"""For edges and for triangles, in a sample of the full size, a simplex is cut if it has more than
one in so many of the rows, and of the volume. A mesh that is fine only at the rows follows their
noise."""

ROWS_TO_CUT = 2.5
"""It must also hold more rows than this. Fewer only cost vertices, and many more lose clusters."""

# Refining it

UNSEEN_DETAIL = 4.0
"""Times what a smooth law would lose to a mesh. A fit is smoothed and real patterns are rough, so
its bends understate the loss."""

MOST_LOSS = 0.4
"""For each row, that one hinge can stand for. Past it ψ dives into a gap, where no rows are."""

LOSS_EXPONENT = 2.5
"""The loss falls as this power of a simplex's size. It is 4 once a smooth law is resolved, and a
forecast that took that for granted would need more fits."""

VOLUME_POINTS = 2.0
"""Points' worth of belief that a simplex's rows fill it evenly. It refines the flanks of a cluster,
and the places that a large sample's sketch has missed."""

SIMPLEX_PRICE = 0.1
"""The log-likelihood that a bisection must be expected to gain. Less buys little with much time."""

LEAST_GAIN = 10.0
"""In log-likelihood, for which another fit is made. The evidence of like meshes differs by less."""

GAIN_PER_ROW = 0.015
"""Another fit must also promise this, or else as much as sampling loses, which is half the degrees
of freedom. It keeps simple data to one fit."""

LEAST_GROWTH = 2.0
"""Of the vertices, from one fit to the next. All the fits then take under twice the last."""

MOST_SURPRISE = 4.0
"""The most by which one gain in evidence, over its forecast, raises later forecasts."""

ENOUGH_VERTICES = 4500, 2
"""Above the plane, the mesh stops growing at so many, or so many a row if that is more. Rows
that lie in a plane of fewer dimensions would have it grow without end, at a steep cost.
`max_vertices` takes its place."""

MAX_VERTICES = 100_000, 100_000, 20_000, 6000
"""The default `max_vertices` in one to four dimensions. It keeps a fit to about a minute."""

# The pilot mixture

MAX_COMPONENTS = 10
"""It only has to tell scales apart. More components cost time."""

PILOT_GROUPS = 833, 2500
"""The most groups that EM sees, for the mesh and for the penalty. They bound its time."""

EM_STEPS = 24, 8
"""At first, and after each component is dropped. Fewer leave the clusters too wide."""

EM_GAIN = 0.2
"""EM stops once a step gains less log-likelihood than this, which is noise."""

BIC_SHARE = 0.55
"""Of BIC's price. A pilot loses less by a spare component than by a missing one."""

COVARIANCE_PRIOR = 1.5
"""Points for each dimension that draw a covariance toward the pooled shape."""

MOST_BORROWED = 10.0
"""Times a cluster's own variance in a direction, that it may take from the pooled shape."""

SURE_CLUSTER = 60
"""Points, below which there is no such limit, since a few can lie in a plane by chance."""

STUDENT_DEGREES = 10
"""Of the tails under which clusters share a far point. With normal tails one cluster takes it."""

# The adapted penalty

FIELD_PRECISION = 0.6
"""Of the change in the log weight over one degree of freedom, on a line. Less lets the weights
chase noise. It is shared out among the d² second derivatives."""

FIELD_INFORMATION = 2 / 3
"""Of Fisher's information, in a step of those weights. The fit follows, so steps go further."""

WIDEST_BEND = 30.0
"""The prior's deviation for a bend is at most this. Across a wide gap in the data, ψ would dive
so deep that Newton's method could not bring it up again for a point beyond."""

END_MARGINS = 0.3, 2.0
"""Where a density may vanish as a power, past the last row, in the tail's scale. The higher the
power, the further out that is, and a combination of these stands for any place between."""

POWER_PRICE = 1.0
"""In log evidence, of each such power that is used, as in AIC."""

UNIFORM_DEGREE = 8
"""Of the polynomials in which a column must look flat to pass for uniform. With fewer, a row of
clusters can pass, and loses its prior mean."""

# The penalty with tension

FIRST_TENSION = 0.1
"""Times √n and the weight. A search from a far stiffer tension ends before it has slackened."""

BALANCE_INFORMATION = 0.12
"""In each degree of freedom, on the balance of tension and curvature, over p (1 − p), where p is
the tension's share. It is small because the two damp much the same functions."""

BALANCE_PRIOR = 0.25
"""The exponent of a beta prior on that share. A stronger one keeps tension in smooth laws."""

# Censored rows

OPEN_REACH = 4.0, 0.5
"""How far the mesh goes past the last finite end where rows are open, over the range of those ends
or the rows' likely overshoot: on a line, and above it. In less room ψ must bend to hold them."""

END_GROWTH = 1.4
"""Of one segment over the last, in that room. Slower growth only costs time."""

SHIFTS = 0.01, 0.3
"""The least and the most by which a log scale's origin lies below the mesh, over the median's
distance from there. A nearer one gains nothing. A further one oversmooths the rise from zero."""

SHIFT_ROWS = 100
"""The most rows that the choice of that origin takes the imputed ones to be worth."""

FREEDOM_SHARE = 0.7
"""On that scale, the share of the degrees of freedom against which the search balances the
penalty's energy. The evidence's own balance, 1, is better on smooth laws and worse on real rows."""

IMPUTATIONS = 3
"""Steps of EM for the law that spreads the rows over their boxes before a fit."""

DENSE_VERTICES = 600
"""The most that a mesh above one dimension aims at. Its Hessian is dense, and censored rows hold
less detail than exact ones."""

SKETCH_TERMS = 4096
"""Past so many distinct rows on a line, those that end in the same segments are merged until the
last solve. Fewer take little time as they are."""

# The search

FIRST_WEIGHT = 0.3
"""Times 1/n. A search from a heavier smoothing can miss fine structure altogether."""

FINEST_DETAIL = 1 / 3
"""Of a cell, where every column is rounded. The likelihood cannot see finer ripples, so without a
floor on the smoothing the quadrature's error would shape them."""

RIPPLE = 0.01
"""The height to which that floor holds ripples of the finest detail, in the log-density."""

MISSED_ROWS = 1.0
"""Where recorded rows are this much less likely than their cells, in nats, they are taken to fill
those evenly. A thin ridge through the cells would otherwise pass the rows by."""

MAX_WEIGHT = 1e3
"""Times 1/n. Past this the fit no longer changes, and only gets stiffer."""

STEP_MULTIPLIERS = 1.3, 4.0
"""The least and the most by which the secant method lengthens a fixed-point step."""

MAX_LOG_STEP = 2.0
"""In a log weight. One Newton step can still follow it."""

MAX_LOG_RISE = 4.0
"""The same where the overall weight rises, which is easier to follow. Data that the prior mean
suits then reach the heaviest in two rounds."""

ROUGH_TOL = 0.3
"""For the fits that only steer the search. It is usually met in one step."""

SETTLED = 0.08
"""The change in the log weights that counts as none. It moves a bandwidth by 2%."""

SLIGHT_GAIN = 0.05
"""In log evidence, for which the overall weight is not moved again. It saves rounds."""

DAMPED_AFTER = 6
"""Rounds, after which steps shrink, so that no cycle lasts. Most searches have ended by then."""

MAX_ROUNDS = 30
"""By then the steps are too short to matter. A search that gets here says so."""

# What is reported. These change no fit, so `benchmarks.questions` and the tests measure them.

UNSEEN_BENDING = 60
"""Over n, the prior variance of the slope's change in one deviation that a band always allows for.
It costs about one degree of freedom, so the data cannot rule it out. Without it, a logistic sample
that passes for normal gets the narrow bands of a normal fit."""

UNSEEN_SLOPE = 4
"""The same for the slope itself, where there is tension. Without it, a gentle trend that passes for
uniform gets a band of no width."""

LINE_ALLOWANCE = 1.8
"""On a line, bands multiply the prior's variance by this. There few degrees of freedom stand behind
each local weight, and taking it as known leaves sharp peaks uncovered."""

SIMULTANEOUS_ALLOWANCE = 1.35
"""The posterior allows for smoothing bias on average, and a simultaneous band meets its worst."""

FEW_SHARES = 200
"""Fractional weights worth fewer rows than this may be a table's shares, and get a note."""

MARGINAL_BIAS = 0.05
"""By which smoothing may move a marginal distribution function before a fit is called a misfit."""

MARGINAL_GAP = 0.07
"""The same for the exact marginal beside the rows, past one over the root of their size. A fit to
real tables seldom comes near it, and one that passes it shows at a glance in a plot."""

CURVE_RATIOS = 10, 30, 2
"""Two columns lie on a curve if neighbours in one predict the other so many times better than its
range does, than a line does, and than neighbours among a quarter of the rows do."""

MODES_PER_WAVENUMBER = 0.4
"""Of a unit length, in judging the plain penalty's smoothing. A sharp cut-off would give 1/π, and
the penalty's gradual one lets a little more through."""
