test_that("the tables of a fit are coxph's", {
  for (fits in list(both(Surv(time, status) ~ karno + celltype, veteran), both(Surv(time, status) ~ rx + cluster(litter), rats))) {
    expect_equal(confint(fits$ours, level = 0.9), confint(fits$theirs, level = 0.9), tolerance = 1e-6)
    expect_equal(summary(fits$ours)$coefficients, summary(fits$theirs)$coefficients, tolerance = 1e-6)
    expect_close(c(AIC(fits$ours), BIC(fits$ours)), c(AIC(fits$theirs), BIC(fits$theirs)))
    tidied <- tidy(fits$ours, exponentiate = TRUE, conf.int = TRUE)
    expect_equal(tidied$term, names(coef(fits$theirs)))
    expect_close(as.matrix(tidied[c("estimate", "conf.low", "conf.high")]), summary(fits$theirs)$conf.int[, -2, drop = FALSE])
    expect_output(print(fits$ours), "Efron ties")
    expect_output(print(summary(fits$ours)), "hazard ratio")
  }
})

test_that("residuals are coxph's, in the rows of the data", {
  fits <- both(Surv(time, status) ~ poly(age, 2) * factor(sex) + meal.cal + strata(ph.ecog > 0), lung, weights = 1.5 + inst %% 2)
  for (type in c("martingale", "deviance", "score", "dfbeta")) {
    expect_close(residuals(fits$ours, type), residuals(fits$theirs, type))
  }
  fits <- both(Surv(time, status) ~ karno + age, veteran, subset = trt == 2, id = seq_along(age))
  expect_equal(!is.na(residuals(fits$ours)), veteran$trt == 2)
  expect_close(residuals(fits$ours)[veteran$trt == 2], residuals(fits$theirs))
  ours <- residuals(fits$ours, "schoenfeld")
  expect_equal(as.integer(rownames(ours)), which(veteran$trt == 2 & veteran$status == 1))
  expect_close(ours[order(attr(ours, "time")), ], residuals(fits$theirs, "schoenfeld"))
  refuses(residuals(fits$ours, collapse = veteran$trt), "collapse")
})

test_that("predictions are coxph's", {
  fits <- both(Surv(time, status) ~ ns(age, 2) + poly(karno, 2) + ordered(celltype) + I(prior > 0) + strata(trt), veteran)
  new <- veteran[c(100, 3, 50), ]
  for (type in c("lp", "risk", "expected", "survival")) {
    expect_close(quietly(predict(fits$ours, new, type)), predict(fits$theirs, new, type, reference = "zero"))
  }
  expect_close(quietly(predict(fits$ours, new, "expected", se.fit = TRUE))$se.fit, predict(fits$theirs, new, "expected", se.fit = TRUE)$se.fit)
  timeless <- new[!names(new) %in% c("time", "status")]
  expect_close(expect_silent(predict(fits$ours, timeless, reference = "zero")), predict(fits$theirs, new, reference = "zero"))
  expect_message(predict(fits$ours, new), "centres")
  curve <- summary(survfit(fits$theirs, new[1, ]), times = c(50, 100))
  table <- quietly(predict(fits$ours, timeless[1, ], "table", times = c(50, 100)))
  expect_close(as.matrix(table[c("survival", "survival_low", "survival_high")]), cbind(curve$surv, curve$lower, curve$upper))

  refuses(predict(fits$ours, new[names(new) != "karno"]), "'karno'")
  refuses(predict(fits$ours, transform(new, celltype = "other")), "'other'")
  refuses(predict(fits$ours, new, reference = "sample"), "zero")
  refuses(predict(fits$ours, new, "survival", times = 50), "table")
  refuses(predict(fits$ours, new, "table", average = TRUE, scenario = "karno=50"), "poly(karno, 2)")
  refuses(predict(fits$ours, as_csv(new)), "must be a data frame")
})

test_that("predictions for the fitted data are in its rows", {
  fits <- both(Surv(time, status) ~ age + log(meal.cal) + factor(sex), lung, ties = "breslow")
  expect_close(quietly(predict(fits$ours, type = "expected")), predict(fits$theirs, type = "expected"))
  expect_close(quietly(predict(fits$ours)), predict(fits$theirs, reference = "zero"))
  expect_close(quietly(predict(fits$ours, lung)), predict(fits$theirs, reference = "zero"))
})

test_that("predictions carry the offset as it stands", {
  fits <- both(Surv(time, status) ~ karno + offset(age / 100), veteran, ties = "breslow")
  expect_close(quietly(predict(fits$ours, veteran, "expected")), veteran$status - residuals(fits$theirs))
  expect_close(quietly(predict(fits$ours, veteran)), veteran$karno * coef(fits$theirs) + veteran$age / 100)
})

test_that("a fit that is saved and read again does all that needs no data", {
  data <- transform(veteran, karno = karno + pi)
  formula <- stats::as.formula("Surv(time, status) ~ log(karno) + ordered(celltype) + strata(trt)", globalenv())
  fit <- quietly(coxpois(formula, data))
  saveRDS(fit, path <- tempfile(), compress = FALSE)
  again <- readRDS(path)
  expect_equal(tidy(again), tidy(fit))
  expect_equal(quietly(predict(again, data, "table")), quietly(predict(fit, data, "table")))
  refuses(residuals(again), "no data")
  refuses(predict(again), "newdata")
  expect_equal(residuals(quietly(update(again))), residuals(fit))
  for (column in list(data$karno, log(data$karno))) {
    expect_length(grepRaw(writeBin(column[1:3], raw(), endian = "big"), readBin(path, raw(), 1e7), fixed = TRUE), 0)
  }
})
