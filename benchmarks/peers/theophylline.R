# R's nlme on theophylline from good starting values, with the closed form ("closed") or with deSolve ("solver").
suppressMessages({ library(nlme); library(deSolve) })

solved <- function(dose, time, subject, lKe, lKa, lCl) {
  concentration <- numeric(length(time))
  for (rows in split(seq_along(time), subject)) {
    ke <- exp(lKe[rows[1]]); ka <- exp(lKa[rows[1]]); cl <- exp(lCl[rows[1]])
    slope <- function(t, x, p) list(c(-ka * x[1], ka * ke / cl * x[1] - ke * x[2]))
    times <- sort(unique(c(0, time[rows])))
    curve <- lsoda(c(dose[rows[1]], 0), times, slope, NULL, rtol = 1e-8, atol = 1e-8)
    concentration[rows] <- curve[match(time[rows], times), 3]
  }
  concentration
}

formula <- switch(commandArgs(TRUE)[1],
  closed = conc ~ SSfol(Dose, Time, lKe, lKa, lCl),
  solver = conc ~ solved(Dose, Time, Subject, lKe, lKa, lCl)
)
fit <- function(formula) {
  nlme(formula, Theoph, fixed = lKe + lKa + lCl ~ 1, random = pdDiag(lKa + lCl ~ 1), start = c(-2.5, 0.5, -3.2))
}
invisible(fit(conc ~ SSfol(Dose, Time, lKe, lKa, lCl)))  # so that loading nlme's code is not counted
spent <- system.time(found <- fit(formula))
results <- c(sum(spent[1:2]), exp(fixef(found)), as.numeric(VarCorr(found)[, "StdDev"]))
labels <- c("seconds", "ke", "ka", "cl", "sd(ka)", "sd(cl)", "additive(conc)")
cat(sprintf("result %s %.10g\n", labels, results), sep = "")
