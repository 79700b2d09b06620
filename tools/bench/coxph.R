# One timed fit by R's survival: Rscript coxph.R DATA MODEL. It prints what fitters.py prints.
library(survival)
arguments <- commandArgs(TRUE)
data <- arguments[1]
model <- arguments[2]

columns <- readLines(paste0(data, ".names"))
size <- file.size(paste0(data, ".bin")) / 8 / length(columns)
input <- file(paste0(data, ".bin"), "rb")
rows <- as.data.frame(sapply(columns, function(name) readBin(input, "double", size), simplify = FALSE))
close(input)

terms <- setdiff(columns, c("id", "start", "stop", "event", "stratum", "city", "zip"))
outcome <- if (model == "expanded") "Surv(start, stop, event)" else "Surv(stop, event)"
extra <- switch(model, robust = "cluster(city)", frailty = "frailty(city)")
formula <- reformulate(c(terms, "strata(stratum)", extra), str2lang(outcome))
seconds <- system.time(fit <- coxph(formula, rows, ties = "breslow", x = model == "script"))[["elapsed"]]

if (model == "script") {
  for (kind in c("martingale", "score", "dfbeta")) {
    saveRDS(residuals(fit, kind), paste0(data, "-", kind, ".rds"), compress = FALSE)
  }
}
se <- sqrt(diag(fit$var))[seq_along(terms)]
answer <- paste(sprintf('"%s": [%.17g, %.17g]', terms, coef(fit)[terms], se), collapse = ", ")
cat(sprintf('{"seconds": %f, "answer": {%s}}\n', seconds, answer))
