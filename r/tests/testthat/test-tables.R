test_that("a file gives the fit of its data frame", {
  from_file <- function(formula, data, ...) {
    expect_same_fit(quietly(coxpois(formula, as_csv(data), sandwich = "plain", ...)), coxph(formula, data, eps = 1e-11, toler.chol = 1e-12))
  }
  limit <- 60
  from_file(Surv(time, status) ~ factor(sex) * I(age > limit) + log(meal.cal) + strata(ph.ecog) + cluster(inst), lung)
  from_file(Surv(time, status) ~ I(-age^2 / 100) + I(2 * age %% 7) + I(-wt.loss %/% 4) + pmin(age, 65) + offset(log(sex)), lung)
  from_file(Surv(time, status) ~ ns(age, 3) + poly(karno, 2) + scale(diagtime) + I(!prior), veteran)
  from_file(Surv(time, status) ~ cut(age, c(-Inf, 50, 65, Inf), right = FALSE) + relevel(factor(sex), "2"), lung)
  from_file(Surv(time, status == 2) ~ factor(stage, levels = 4:1) + I(sex == "f"), pbc)
  from_file(Surv(time, status %in% 1:2) ~ age, transform(pbc, status = replace(status, status == 0, NA)))
  from_file(Surv(time, status) ~ . - inst, lung)
  expect_warning(
    expect_warning(suppressMessages(coxpois(Surv(time, status) ~ ns(age, 3) + meal.cal, as_csv(lung))), "knots"), "47"
  )
})

test_that("a secondary table gives the fit of the merged rows", {
  tables <- linked_lung()
  formula <- Surv(time, status) ~ ns(pm, 2) + ns(age, 4) + log(pm):age + band3 + factor(sex)
  theirs <- coxph(update(formula, Surv(tstart, time, status) ~ .), tables$merged, eps = 1e-11)
  ours <- quietly(coxpois(formula, tables$people, secondary = tables$air, robust = FALSE))
  expect_same_fit(ours, theirs)
  expect_close(quietly(predict(ours, type = "expected")), quietly(predict(ours, tables$people, "expected", secondary = tables$air)))

  theirs <- coxph(Surv(tstart, time, status) ~ pm + age, tables$merged)
  formula <- Surv(time, status) ~ pm + age
  store <- tempfile(fileext = ".h5")
  expect_same_fit(quietly(coxpois(formula, tables$people, secondary = as_csv(tables$air), robust = FALSE)), theirs)
  expect_same_fit(quietly(coxpois(formula, as_csv(tables$people), secondary = list(tables$air), store = store, robust = FALSE)), theirs)
  by_place <- coxph(Surv(tstart, time, status) ~ pm + age + cluster(inst), tables$merged)
  expect_same_fit(quietly(coxpois(formula, store = store, sandwich = "plain")), by_place)

  refuses(coxpois(Surv(time, status) ~ ., tables$people, tables$air), "`.`")
  refuses(coxpois(Surv(time, status) ~ rank(pm), tables$people, tables$air), "rank(pm) is not translated")
  refuses(coxpois(Surv(time, status) ~ band3, tables$people, transform(tables$air, band3 = ordered(band3))), "ordered")
})

test_that("options go by their Python names, and follow a column into its terms", {
  fit <- quietly(coxpois(Surv(time, status) ~ age + factor(sex), lung, per = c(age = 10), reference = list(sex = 2)))
  expect_named(coef(fit), c("age", "factor(sex)1"))
  expect_close(summary(fit)$conf.int["age", "hazard ratio"], exp(10 * coef(fit)[["age"]]))

  fit <- quietly(coxpois(Surv(time, status) ~ age + I(age^2), lung, curve = c(age = 60)))
  curve <- fit$tables[[grep("curve|exposure", names(fit$tables))[1]]]
  expect_close(curve$hr, exp(coef(fit)[[1]] * (curve$value - 60) + coef(fit)[[2]] * (curve$value^2 - 3600)))
  refuses(coxpois(Surv(time, status) ~ age + rank(age), lung, curve = c(age = 60)), "rank(age)")

  fit <- quietly(coxpois(Surv(time, status) ~ I(decades), lung, derive = c(decades = "age / 10")))
  expect_close(coef(fit), coef(coxph(Surv(time, status) ~ I(age / 10), lung)))
  fit <- quietly(coxpois(Surv(time, status) ~ karno:band, veteran, split_at = 100))
  rows <- survSplit(Surv(time, status) ~ ., veteran, cut = 100, episode = "band")
  expect_close(coef(fit), coef(coxph(Surv(tstart, time, status) ~ karno:factor(band), rows)))
})

test_that("a table in an option may be a data frame", {
  places <- data.frame(inst = unique(na.omit(lung$inst)))
  places <- transform(places, x = inst %% 5, y = inst %/% 5)
  fit <- function(table) {
    quietly(coxpois(Surv(time, status) ~ age + (1 | inst), lung, locations = list(inst = table),
                    fix = c(inst.variance = 0.1, inst.range = 2)))
  }
  expect_same_fit(fit(places), fit(as_csv(places)))
})

test_that("R leaves no scratch files when it ends", {
  dir.create(scratch <- tempfile())
  script <- tempfile(fileext = ".R")
  writeLines(deparse(bquote({
    library(coxpois)
    many <- list2DF(lapply(lung, rep, 2000))
    fit <- coxpois(Surv(time, status) ~ age + sex, many, memory = "20MB", scratch = .(scratch))
    cat("modes", format(file.mode(dir(.(scratch), full.names = TRUE))), "\n")
  })), script)
  output <- system2(file.path(R.home("bin"), "Rscript"), shQuote(script), stdout = TRUE, stderr = TRUE, env = "R_TESTS=")
  expect_match(output, "^modes( 700)+ $", all = FALSE)
  expect_length(dir(scratch), 0)
})
