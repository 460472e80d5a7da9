# nlmixr2's FOCEi log-likelihood at the initial estimates, for the model.R in each folder that is named.
suppressMessages(library(nlmixr2))
rxode2::setRxThreads(1)
for (folder in commandArgs(trailingOnly = TRUE)) {
  result <- tryCatch({
    source(file.path(folder, "model.R"))
    control <- foceiControl(maxOuterIterations = 0, covMethod = "", calcTables = FALSE, print = 0, sigdig = 6)
    sprintf("%.4f", logLik(suppressMessages(nlmixr2(model, data, "focei", control))))
  }, error = function(error) gsub("\\s+", " ", conditionMessage(error)))
  cat("\nresult", basename(folder), result, "\n")
}
