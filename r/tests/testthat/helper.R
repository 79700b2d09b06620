library(splines)

# The tests of notes and warnings call coxpois() itself.
quietly <- function(code) {
  withCallingHandlers(code,
    coxpois_note = function(note) invokeRestart("muffleMessage"),
    coxpois_warning = function(warning) invokeRestart("muffleWarning")
  )
}

expect_close <- function(ours, theirs) expect_equal(unname(ours), unname(theirs), tolerance = 1e-6, ignore_attr = TRUE)

expect_same_fit <- function(ours, theirs) {
  expect_equal(coef(ours), coef(theirs), tolerance = 1e-6)
  expect_equal(vcov(ours), vcov(theirs), tolerance = 1e-6)
  expect_equal(as.numeric(logLik(ours)), as.numeric(logLik(theirs)), tolerance = 1e-9)
}

# Give the same arguments to both functions, but for ours alone the sandwich that coxph() has, and any `weight_kind`.
both <- function(...) {
  call <- sys.call()
  call[[1]] <- quote(coxpois)
  call$sandwich <- "plain"
  ours <- quietly(eval(call, parent.frame()))
  call[[1]] <- quote(coxph)
  call$sandwich <- call$weight_kind <- NULL
  call[c("na.action", "model", "eps", "toler.chol")] <- list(quote(na.exclude), TRUE, 1e-11, 1e-12)
  theirs <- eval(call, parent.frame())
  expect_same_fit(ours, theirs)
  invisible(list(ours = ours, theirs = theirs))
}

refuses <- function(code, text) expect_error(quietly(code), text, fixed = TRUE, class = "coxpois_input_error")

as_csv <- function(frame) {
  write.csv(frame, path <- tempfile(fileext = ".csv"), row.names = FALSE, na = "")
  path
}

# Exposure by institution and period for the lung data, and the same cohort as merged rows.
linked_lung <- function() {
  people <- na.omit(lung[c("inst", "time", "status", "age", "sex")])
  air <- expand.grid(inst = unique(people$inst), start = seq(0, 1000, 200))
  air$stop <- air$start + 200
  air$pm <- 10 + 3 * sin(seq_len(nrow(air)))
  air$band3 <- factor(c("low", "mid", "high")[1 + seq_len(nrow(air)) %% 7 %% 3], c("mid", "low", "high"))
  rows <- survSplit(Surv(time, status) ~ ., people, cut = seq(200, 1000, 200))
  rows$start <- rows$tstart
  list(people = people, air = air, merged = merge(rows, air))
}
