# R's nlme on theophylline, with the closed form and good starting values.
suppressMessages(library(nlme))
fit <- function() {
  nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, fixed = lKe + lKa + lCl ~ 1, random = pdDiag(lKa + lCl ~ 1),
       start = c(-2.5, 0.5, -3.2))
}
invisible(fit())  # so that loading nlme's code is not counted
spent <- system.time(found <- fit())
results <- c(sum(spent[1:2]), exp(fixef(found)), as.numeric(VarCorr(found)[, "StdDev"]))
labels <- c("seconds", "ke", "ka", "cl", "sd(ka)", "sd(cl)", "additive(conc)")
cat(sprintf("result %s %.10g\n", labels, results), sep = "")
