$PROBLEM The drug's concentrations in the SIMULATED study of drug_effect.toml
$INPUT ID TIME AMT DVID DV
$DATA data/drug_effect_simulated.csv IGNORE=@ IGNORE=(DVID.EQN.2)
$SUBROUTINES ADVAN2 TRANS2
$PK
KA = THETA(1)
CL = THETA(2) * EXP(ETA(1))
V = THETA(3) * EXP(ETA(2))
S2 = V
$ERROR
Y = F * (1 + EPS(1))
$THETA
(0, 1)  ; KA
(0, 5)  ; CL
(0, 50) ; V
$OMEGA 0.1 0.1
$SIGMA 0.04
$ESTIMATION METHOD=1 INTERACTION
