"""The one list of what a control stream may hold. The reader refuses what is not in it, and the manual's table is made
from it by `python -m tests.nonmem.test_vocabulary`.

Each word is in full, with its other spellings after slashes. An option that takes a value ends in `=`. Where an
abbreviation fits several words of one place, the first is meant.
"""

from functools import cache
from typing import NamedTuple

HONOURED, NO_EFFECT, REFUSED, UNREADABLE = "Honoured", "No effect", "Refused", "Refused if read"
RECORD, ITEM, ATTRIBUTE, METHOD, ESTIMATES = "Record", "$INPUT", "COMPARTMENT", "METHOD", "$OMEGA, $SIGMA"
STATEMENT, FUNCTION, VARIABLE = "Statement", "Function", "Variable"
CARRIED = "a value carried from one record to the next"
_IN_FULL = (ITEM, STATEMENT, FUNCTION, VARIABLE)  # the places whose words have no abbreviations
_SHORTEST = 3  # letters of an abbreviation

# By place: the status, the words, and what they are. That of a refused word is a phrase for its message.
TERMS = {
    RECORD: (
        (HONOURED, "PROBLEM", "Only the first problem is read"),
        (HONOURED, "INPUT DATA/INFILE SUBROUTINES/SUBS MODEL ABBREVIATED THETA/THTA OMEGA SIGMA "
                   "ESTIMATION/ESTIMATE/ESTM", "With the options below"),
        (HONOURED, "PK DES ERROR PRED", "With the statements, functions and variables below"),
        (HONOURED, "MIXTURE", "Its classes are called `class_1`, `class_2` and so on"),
        (HONOURED, "LEVEL", "One level above the subject"),
        (HONOURED, "PRIOR THETAP THETAPV OMEGAP OMEGAPD SIGMAP SIGMAPD", "As [below](#priors)"),
        (HONOURED, "THETAI/THI THETAR/THR", "Each THETA must be made from its own value"),
        (HONOURED, "INCLUDE", "With or without its `$`. The path is relative to the stream"),
        (NO_EFFECT, "TABLE SCATTERPLOT COVARIANCE/COVR NONPARAMETRIC DESIGN RCOV RCOVI OMIT FORMAT DEFAULT WARNINGS",
         "Output and later steps, whatever their options. `--out` writes tables"),
        (NO_EFFECT, "SIZES TOLERANCE ETAS PHIS ANNEAL INDEXES/INDXS", "Settings of NONMEM's algorithms"),
        (NO_EFFECT, "CONTR", "It lets `$MIX` read columns, which it can in any case"),
        (NO_EFFECT, "CHAIN", "Other initial estimates. Refused if the stream only evaluates them"),
        (NO_EFFECT, "SIMULATION/SIMULATE/SIML", "The data are fitted as they are, with a warning"),
        (REFUSED, "OLKJDF SLKJDF OVARF SVARF TTDF", "a prior of another family"),
        (REFUSED, "AES AESINITIAL", "an algebraic equation"),
        (REFUSED, "INFN", "code that may change the data"),
        (REFUSED, "MSFI", "a model specification file"),
        (REFUSED, "BIND", "a change of covariates' timing"),
        (REFUSED, "SUPERPROBLEM", "a superproblem"),
    ),
    ITEM: (
        (HONOURED, "ID L1 TIME DV MDV EVID AMT RATE SS II ADDL CMT DATE DAT1 DAT2 DAT3 DROP SKIP",
         "With synonyms. Any other name is a covariate"),
        (NO_EFFECT, "PCMT", "It chooses predictions for tables"),
        (HONOURED, "L2", "For observations at one time that each have one EPS of a block that is estimated"),
        (REFUSED, "CALL CONT RPT_ XVID1 XVID2 XVID3 XVID4 XVID5", "a data item that changes when the code is called"),
        (REFUSED, "MRG_ RAW_", "a data item that marks rows for averages"),
        (REFUSED, "REPL_", "a data item that copies subjects"),
    ),
    "$DATA": (
        (HONOURED, "IGNORE= ACCEPT= NULL=", "By [NONMEM's rules](#the-data)"),
        (NO_EFFECT, "WIDE NOWIDE REWIND NOREWIND NOOPEN LRECL= BLANKOK CHECKOUT/CHECKDATA LAST20= PRED_IGNORE_DATA",
         "How NONMEM handles the file"),
        (REFUSED, "RECORDS=/NRECORDS/RECS/NRECS REPL= TRANSLATE= MISDAT=", "a change to the data as they are read"),
    ),
    "$SUBROUTINES": (
        (HONOURED, "ADVAN= TRANS=",
         "ADVAN 1 to 4 and 10 to 12 with their TRANS; 5 and 7; and 6, 8, 9 and 13 to 15 with `$DES`"),
        (NO_EFFECT, "TOL= ATOL= SSTOL= SSATOL= SS= SUBROUTINES= DP", "Settings of NONMEM's solvers"),
        (REFUSED, "OTHER= PRED= PK= ERROR= DES= AES= MODEL= INFN= MIX= PRIOR= CRIT= CONTR= CCONTR= USMETA= SPTWO=",
         "a user's own Fortran"),
    ),
    "$MODEL": (
        (HONOURED, "COMPARTMENT= NCOMPARTMENTS=/NCOMPS/NCM", "A compartment's name may stand for its number in code"),
        (NO_EFFECT, "NPARAMETERS=/NPARAMS NEQUILIBRIUM=", "Sizes"),
        (REFUSED, "LINK", "a link between compartments outside the code"),
        (REFUSED, "I_SS=", "an initial steady state"),
    ),
    ATTRIBUTE: (
        (HONOURED, "DEFDOSE/DEFAULTDOSE DEFOBSERVATION/DEFAULTOBSERVATION NODOSE", "They choose the default ones"),
        (HONOURED, "INITIALOFF", "For one that stays empty until it is dosed, or that [collects](#urine)"),
        (NO_EFFECT, "NOOFF EXCLUDE", "They bear on NONMEM's checks and on compartments at equilibrium"),
        (REFUSED, "EQUILIBRIUM", "a compartment at equilibrium"),
    ),
    "$ABBREVIATED": (
        (HONOURED, "REPLACE", "Of text, of lists of labels, and by a data item's value"),
        (HONOURED, "DECLARE", "An INTEGER keeps the whole part of its value"),
        (NO_EFFECT, "COMRES= COMSAV= DERIV1= DERIV2= DES= FASTDER NOFASTDER CHECKMU NOCHECKMU FUNCTION= VECTOR=",
         "How NONMEM writes its Fortran"),
        (NO_EFFECT, "PROTECT", "A function must be defined where it is used, unless the code calls PLOG or the like"),
    ),
    "$THETA": (
        (HONOURED, "FIXED NAMES", "With bounds, repeats such as `x3`, and labels such as `CL=`"),
        (NO_EFFECT, "UNINT ABORT NOABORT NOABORTFIRST NUMBERPOINTS=/NUMBERPTS/NUMPOINTS/NUMPTS",
         "Settings of NONMEM's search"),
    ),
    ESTIMATES: (
        (HONOURED, "FIXED DIAGONAL BLOCK SAME VALUES NAMES VARIANCE STANDARD/SD COVARIANCE CORRELATION/CORRELATON "
                   "CHOLESKY", "With repeats and labels. SAME blocks that a column chooses vary between occasions"),
        (NO_EFFECT, "UNINT", "It bears on `$DESIGN`"),
    ),
    "$PRIOR": (
        (HONOURED, "NWPRI NTHETA= NETA= NEPS= NTHP= NETP= NEPP= NPEXP=", "From one earlier study"),
        (NO_EFFECT, "PLEV= ITYP= NSAM= ISS= CNT= ICMAX= DISPLAY=", "Simulation from the prior, and output"),
        (REFUSED, "TNPRI IFND= MODE= IVAR=", "a prior from a model specification file"),
    ),
    "$ESTIMATION": (
        (HONOURED, "METHOD= CONDITIONAL LAPLACIAN/LAPLACE NOLAPLACIAN/NOLAPLACE",
         "They [choose the method](#estimation)"),
        (HONOURED, "MAXEVALS=/MAXEVALUATIONS EONLY= BIONLY= NITER= NBURN= OMITTED",
         "They say whether the step [only evaluates](#estimation)"),
        (HONOURED, "NOPRIOR=", "It says whether the step uses `$PRIOR`"),
        (HONOURED, "LIKELIHOOD -2LOGLIKELIHOOD/-2LLIKELIHOOD PREDICTION", "They say what Y is"),
        (NO_EFFECT, "INTERACTION NOINTERACTION FO NOFO NOCENTERING ZERO= STIELTJES GRID=",
         "Approximations of the same likelihood. Ours always has interaction"),
        (NO_EFFECT, "FNLETA=", "Refused if it is 2, which takes the random effects from a file"),
        (NO_EFFECT, "PRINT= FILE= MSFO= FORMAT=/DELIM ORDER= NOLABEL= NOTITLE= NOSUB= NOCOV= POSTHOC NOPOSTHOC "
                    "ETABARCHECK NOETABARCHECK ETASTYPE= ETASAMPLES= PHITYPE= BAYES_PHI_STORE= THIN= NUMDER= "
                    "NONINFETA= PARAFILE= FPARAFILE= PARAFPRINT=", "Output, and parallel runs"),
        (NO_EFFECT, "SIGDIGITS=/NSIGDIGITS SIGL= SIGLO= ATOL= ABORT NOABORT NOHABORT NUMERICAL NONUMERICAL SLOW NOSLOW "
                    "FAST SORT NOSORT REPEAT NOREPEAT REPEAT1 NOREPEAT1 REPEAT2 NOREPEAT2 MCETA= OPTMAP= ETADER= "
                    "SADDLE_RESET= SADDLE_HESS= KNUTHSUMOFF= THETABOUNDTEST/TBOUNDTEST/TBT "
                    "NOTHETABOUNDTEST/NOTBOUNDTEST/NOTBT OMEGABOUNDTEST/OBOUNDTEST/OBT "
                    "NOOMEGABOUNDTEST/NOOBOUNDTEST/NOOBT SIGMABOUNDTEST/SBOUNDTEST/SBT "
                    "NOSIGMABOUNDTEST/NOSBOUNDTEST/NOSBT", "Settings of NONMEM's optimiser"),
        (NO_EFFECT, "AUTO= SEED= CLOCKSEED= RANMETHOD= CTYPE= CALPHA= CINTERVAL= CITER=/CNSAMP CONSTRAIN= DERCONT= DF= "
                    "DFS= GRD= GRDQ= MUM= STDOBJ= SELECT= TBLN= NSAMPLE= ISAMPLE= ISAMPEND= ISAMPLE_M1= ISAMPLE_M1A= "
                    "ISAMPLE_M1B= ISAMPLE_M2= ISAMPLE_M3= ISCALE_MIN= ISCALE_MAX= IACCEPT= IACCEPTL= IKAPPA= "
                    "KAPPA=/PKAPPA MADAPT=/PMADAPT MAPCOV= MAPINTER= MAPITER= MAPITERS= MASSRESET= OACCEPT= "
                    "OSAMPLE_M1= OSAMPLE_M2= OSAMPLE_M3= PACCEPT= PSAMPLE_M1= PSAMPLE_M2= PSAMPLE_M3= PSCALE_MIN= "
                    "PSCALE_MAX= NUTS_BASE= NUTS_DELTA= NUTS_EPARAM= NUTS_GAMMA= NUTS_INIT= NUTS_MASS= NUTS_MAXDEPTH= "
                    "NUTS_OPARAM= NUTS_REG= NUTS_SPARAM= NUTS_STEPINTER= NUTS_STEPITER= NUTS_TERM= NUTS_TEST= "
                    "NUTS_TRANSFORM=", "Settings of NONMEM's samplers"),
        (NO_EFFECT, "LNTWOPI OLNTWOPI PRIORC", "The objective is given without these constants"),
        (NO_EFFECT, "LEVCENTER= LEVWT= BOOTDATA=", "NONMEM's approximation for `$LEVEL`, and `$SIMULATION`"),
        (REFUSED, "CENTERING", "a constraint on the random effects' mean"),
        (REFUSED, "OLKJDF= SLKJDF= OVARF= SVARF= TTDF= TPU=", "a prior of another family"),
    ),
    METHOD: (
        (HONOURED, "ZERO/0 CONDITIONAL/1 HYBRID ITS", "They become `laplace`"),
        (HONOURED, "IMP IMPMAP SAEM DIRECT", "They become `importance`"),
        (HONOURED, "BAYES NUTS", "They become `nuts`"),
        (NO_EFFECT, "CHAIN", "As `$CHAIN`"),
    ),
    STATEMENT: (
        (HONOURED, "IF ELSEIF ELSE ENDIF", "With assignments, which may set a variable again"),
        (NO_EFFECT, "WRITE PRINT OPEN CLOSE REWIND", "Output"),
        (NO_EFFECT, "EXIT", "Under an IF, where it only steers NONMEM's search"),
        (REFUSED, "DOWHILE CALL RETURN", "a loop, a call or a jump while the likelihood is computed"),
    ),
    FUNCTION: (
        (HONOURED, "EXP/DEXP LOG/DLOG/ALOG LOG10/DLOG10 SQRT/DSQRT ABS/DABS SIN/DSIN COS/DCOS TAN/DTAN/PTAN "
                   "ASIN/DASIN/PASIN ACOS/DACOS/PACOS ATAN/DATAN/PATAN TANH/DTANH MIN/DMIN1 MAX/DMAX1 PHI GAMLN "
                   "PEXP PLOG PLOG10 PSQRT PDZ PZR PNP PNG PHE", "Any other is refused if the likelihood reads it"),
        (HONOURED, "INT/DINT MOD/DMOD", "Of data and numbers only"),
    ),
    VARIABLE: (
        (HONOURED, "THETA ETA EPS/ERR OMEGA SIGMA A", "They may be read, by number or by label, and not set"),
        (HONOURED, "Y F F_FLAG T DADT P A_0/A_INITIAL MTIME MPAST F0 FO S0",
         "With each ADVAN's own parameters, and Sn, SC, Fn, ALAGn, Dn and Rn"),
        (HONOURED, "ICALL COMACT IREP", "Blocks for other steps are left out. One that rewrites the data is refused"),
        (HONOURED, "NEWIND CALLFL", "With [values that are carried](#values-that-are-carried) from record to record"),
        (HONOURED, "MIXNUM MIXP NSPOP", "With `$MIX`"),
        (HONOURED, "A_0FLG", "Refused where a column's value would be carried to rows on which it differs"),
        (NO_EFFECT, "MDVRES NPDE_MODE DV_LOQ DV_LAQ CDF_L CDF_LA ETASXI COMRES COMSAV SKIP_ "
                    "BAYES_EXTRA_REQUEST", "Output. Any name that is not listed here is the user's own"),
        (NO_EFFECT, "MTDIFF MXSTEP ITASK_ STOP_TIME ISSMOD NOFIRSTDERCODE MUFIRSTREC OBJQUICK",
         "Settings of NONMEM's algorithms"),
        (REFUSED, "YLO YUP CTLO CTUP", "a bound on the observations"),
        (REFUSED, "TSCALE XSCALE", "a change of the time scale"),
        (REFUSED, "I_SS", "an initial steady state"),
        (REFUSED, "A_UFLG A_U", "a change of the amounts"),
        (REFUSED, "RPTO RPTI RPTON PRDFL", "a repetition of records"),
        (REFUSED, "PRED_IGNORE_DATA MDVI1 MDVI2 MDVI3", "a choice of rows in the code"),
        (REFUSED, "CORRL2", "a correlation of errors"),
        (REFUSED, "DF_ETA", "a Student distribution of random effects"),
        (UNREADABLE, "NEWL2 NDREC NIREC LIREC COM", CARRIED),
        (UNREADABLE, "MIXEST MIXPT", "a mixture's result, which is known only after the fit"),
        (UNREADABLE, "DOSTIM DOSREC TSTATE MNOW MNEXT EVTREC NVNT ISFINL", "a detail of PREDPP's calls"),
        (UNREADABLE, "NPROB IPROB NREP NINDR INDR1 INDR2 IIDX CNTID OBJECT PR_Y PR_CT DEN_ CDEN_ TEMPLT THETAF OMEGAF "
                     "SIGMAF SETHET SEOMEG SESIGM THSIMP OMSIMP SGSIMP IERE IERC", "a detail of NONMEM's run"),
    ),
}  # fmt: skip


class Term(NamedTuple):
    word: str
    status: str
    meaning: str
    takes_value: bool


@cache
def spellings(place: str) -> dict[str, Term]:
    """Return the term behind each full spelling that a place allows."""
    found: dict[str, Term] = {}
    for status, words, meaning in TERMS[place]:
        for word in words.split():
            own = word.replace("=", "").split("/")
            found |= dict.fromkeys(own, Term(own[0], status, meaning, "=" in word))
    return found


def find(place: str, written: str) -> Term | None:
    """Return the term that a word is, or is short for."""
    known, word = spellings(place), written.upper()
    if word in known or place in _IN_FULL or len(word) < _SHORTEST:
        return known.get(word)
    return next((term for spelling, term in known.items() if spelling.startswith(word)), None)
