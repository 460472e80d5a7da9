# nlmixr2's FOCEi, with its covariance step, on model.R and data.csv in the working folder.
suppressMessages(library(nlmixr2))
rxode2::setRxThreads(1)
# Only the routine that estimates is timed, which leaves out the algebra and the compilation.
seconds <- 0
processor <- function() sum(proc.time()[1:2])
trace(".foceiFitInternal", quote(seconds <<- seconds - processor()), exit = quote(seconds <<- seconds + processor()),
      where = asNamespace("nlmixr2est"), print = FALSE)
fit <- nlmixr2(eval(parse("model.R")), read.csv("data.csv"), "focei", foceiControl(print = 0, calcTables = FALSE))
logs <- fit$theta[startsWith(names(fit$theta), "log_")]
cat("\n", sprintf("result %s %.10g\n", c("seconds", substring(names(logs), 5)), c(seconds, exp(logs))), sep = "")
