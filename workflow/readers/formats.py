"""The programs that test one variant at a time, and what each means by its headings.

Headings are in lower case, with ``_`` for a hyphen, point or space. Each format is from its program's manual.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

PLAIN = {
    "name": "rsid snp rs rs_id rsids snpid snp_id markername markerid marker_id marker predictor id "
    "variant feature",
    "variant_id": "variant_id",
    "chromosome": "chromosome chrom chr",
    "position": "base_pair_location pos bp position",
    "counted_allele": "effect_allele ea counted_allele a1",
    "other_allele": "other_allele non_effect_allele nea oa omitted a2 ax a0 allele0",
    "ref": "ref",
    "alt": "alt alt1",
    "z": "z z_stat t_stat zscore z_score",
    "beta": "beta b log_odds",
    "ratio": "or odds_ratio hazard_ratio",
    "se": "standard_error se log(or)_se stderr sebeta",
    "p": "p_value p pval pvalue p_val p_wald",
    "minus_log10_p": "neg_log_10_p_value neg_log10_p log10_p log10p mlogp",
    "n": "obs_ct nmiss n_obs n_total sample_size samplesize totalsamplesize",
    "cases": "n_cases n_case num_cases",
    "controls": "n_controls n_control n_ctrl num_controls",
    "test": "test",
    "error": "errcode",
    "trait": "trait phenotype_id molecular_trait_id",
}
"""By role, the headings that have one meaning wherever they are met, the preferred first."""


@dataclass(frozen=True)
class Format:
    program: str
    marks: str
    """A header is this program's if it has all of these."""
    headings: Mapping[str, str] = field(default_factory=dict)
    """By role, those that take the place of the plain ones."""
    trusts_p: bool = False
    """Its p value is more exact than beta over se, being from a better test or less rounded."""
    chromosomes: Mapping[str, str] = field(default_factory=dict)
    """The codes that PLINK would read otherwise."""
    packed: Mapping[str, str] = field(default_factory=dict)
    """By role, its key among the ``KEY=value;`` pairs of the column ``packed``."""
    ratio_if_controls: bool = False
    """Its one column of effects holds odds ratios for a binary trait."""

    def chromosome(self, code: str) -> str:
        code = code.removesuffix(".0")
        return self.chromosomes.get(code, code)


SSF_CODES = {"25": "MT"}
FORMATS = (
    Format("PLINK's meta-analysis", "p(r)", {"n": ""}),  # N counts studies.
    Format("PLINK 1.9", "snp f_a f_u", trusts_p=True),
    Format("PLINK 1.9", "snp c_a c_u", trusts_p=True),
    Format("PLINK 1.9", "snp maf a2 chisq", trusts_p=True),
    Format("PLINK 1.9", "snp nmiss", {"z": "stat t"}),
    Format("PLINK 1.9", "snp test stat", {"z": "stat"}),
    Format("PLINK 2", "id z_or_f_stat", {"z": "z_or_f_stat"}),
    Format("PLINK 2", "id t_or_f_stat", {"z": "t_or_f_stat"}),
    # The Catalog turns its own columns to the reference, and leaves the author's others as they came.
    Format(
        "the GWAS Catalog, harmonised",
        "hm_effect_allele",
        {
            "name": "hm_rsid",
            "variant_id": "hm_variant_id",
            "chromosome": "hm_chrom",
            "position": "hm_pos",
            "counted_allele": "hm_effect_allele",
            "other_allele": "hm_other_allele",
            "beta": "hm_beta",
            "ratio": "hm_odds_ratio",
            "z": "",
            "n": "n",
        },
        chromosomes=SSF_CODES,
    ),
    Format("GWAS-SSF, harmonised", "effect_allele hm_code", {"z": "", "n": "n"}, chromosomes=SSF_CODES),
    Format("GWAS-SSF", "base_pair_location effect_allele", {"n": "n"}, chromosomes=SSF_CODES),
    Format(
        "REGENIE",
        "chrom genpos id allele0 allele1",
        {"position": "genpos", "counted_allele": "allele1", "n": "n"},
        trusts_p=True,
    ),
    Format(
        "REGENIE's HTP",
        "effect lci_effect uci_effect num_controls",
        {"name": "name", "counted_allele": "alt", "beta": "effect", "test": "model", "packed": "info"},
        packed={"beta": "REGENIE_BETA", "se": "REGENIE_SE"},  # Without Firth's test, Effect is a crude ratio.
        trusts_p=True,
        ratio_if_controls=True,
    ),
    # BETA and SE are from the infinitesimal model, and P_BOLT_LMM is from another.
    Format("BOLT-LMM", "bp genpos allele0 allele1", {"counted_allele": "allele1", "p": "p_bolt_lmm_inf"}),
    Format(
        "SAIGE",
        "allele1 allele2 af_allele2",
        {"counted_allele": "allele2", "other_allele": "allele1", "n": "n"},
        trusts_p=True,
    ),
    Format("fastGWA", "snp a1 a2 af1", {"n": "n"}, trusts_p=True),  # T is a raw score.
    Format(
        "METAL",
        "markername allele1 allele2 direction",
        {
            "counted_allele": "allele1",
            "other_allele": "allele2",
            "beta": "effect",
            "minus_log10_p": "log(p)",
            "n": "n totalsamplesize weight",
        },
        trusts_p=True,
    ),
    Format("GEMMA", "rs ps allele0 allele1", {"position": "ps", "counted_allele": "allele1"}),
    Format("FinnGen", "ref alt sebeta", {"counted_allele": "alt"}, trusts_p=True),
    Format("GMMAT", "snp a1 a2 af pval converged", {"counted_allele": "a2", "other_allele": "a1", "n": "n"}),
    # Z and N are those of the study that went in.
    Format(
        "MTAG", "mtag_z", {"z": "mtag_z", "beta": "mtag_beta", "se": "mtag_se", "p": "mtag_pval", "n": ""}
    ),
    Format("LDSC", "snp a1 a2 z n", {"n": "n"}),
)
"""The first that fits a header is taken."""
UNKNOWN = Format("an unknown program", "")
