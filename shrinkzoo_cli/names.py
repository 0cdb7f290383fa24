"""The names that the help lists. A test holds the priors and the families to the library's."""

PRIORS = (
    "group_spike_slab",
    "hierarchical_cauchy",
    "hierarchical_de",
    "horseshoe",
    "ising_spike_slab",
    "laplace",
    "neg",
    "neg_group",
    "normal_gamma",
    "normal_jeffreys",
    "regularized_horseshoe",
    "ridge",
    "sparse_group_spike_slab",
    "spike_slab",
    "student_t",
)
FAMILIES = (
    "gaussian",
    "binomial",
    "probit",
    "poisson",
    "negative_binomial",
    "gamma",
    "student_t",
    "ordinal",
    "cox",
)

RESULT = "result.nc"
REPORT = "report.html"
SETS = "credible_sets.csv"
SUMMARY = "summary.csv"
GROUPS = "groups.csv"
LOCI = "loci.csv"
