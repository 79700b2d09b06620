test_that("terms mean what they mean to coxph", {
  both(Surv(time, status) ~ age + sex, lung)
  both(Surv(time, status) ~ age * factor(sex) + log(meal.cal) + I(wt.loss^2) + strata(ph.ecog), lung)
  both(Surv(time, status) ~ (karno + celltype + I(age > 60))^2 - 1, veteran)
  both(Surv(time, status) ~ celltype / karno + factor(trt):age, veteran)
  both(Surv(time, status) ~ karno:celltype + factor(trt) * I(prior > 0), veteran)
  both(Surv(time, status) ~ poly(karno, 2) * celltype + scale(age) + cut(diagtime, c(0, 3, 10)), veteran)
  both(Surv(time, status) ~ ifelse(is.na(wt.loss), 0, wt.loss) + offset(age / 100) + offset(log(sex)), lung)
  both(Surv(time, status) ~ age + strata(inst, na.group = TRUE) + strata(sex, shortlabel = TRUE), lung)
  both(Surv(time, status) ~ age + strata(c(0.1 + 0.2, 0.3)[sex]), lung)
  both(Surv(time, status) ~ . - inst, lung)
  both(Surv(time, status) ~ age + I(2 * age) + sex, lung)
})

test_that("a model with no covariates has coxph's likelihood", {
  fit <- quietly(coxpois(Surv(time, status) ~ strata(sex), lung))
  expect_close(fit$loglik[2], coxph(Surv(time, status) ~ strata(sex), lung)$loglik)
  expect_equal(nrow(tidy(fit)), 0)
  expect_output(print(summary(fit)), "events = 165")
})

test_that("splines have R's knots, though rows are dropped", {
  fits <- both(Surv(time, status) ~ ns(age, df = 4) + meal.cal, lung, subset = age > 50)
  expect_output(print(fits$ours), "Joint test of ns(age, df = 4)", fixed = TRUE)
  both(Surv(time, status) ~ factor(sex) * splines::ns(age, knots = 60, Boundary.knots = c(45, 75)), lung)
  both(Surv(time, status) ~ ns(age, 2):factor(sex) + ns(log(meal.cal), 3) + bs(wt.loss, 4), lung)
})

test_that("ties are Efron's unless asked", {
  efron <- both(Surv(time, status) ~ karno, veteran)$ours
  breslow <- both(Surv(time, status) ~ karno, veteran, ties = "breslow")$ours
  expect_gt(abs(coef(efron) - coef(breslow)), 1e-4)
})

test_that("every coding of the status is read as Surv reads it", {
  both(Surv(time, status - 1) ~ age, lung)
  both(Surv(event = status == 2, time = time) ~ age, pbc)
  both(Surv(time) ~ age, lung)
  both(Surv(time / 365.25, status, type = "right") ~ age, lung)
  both(survival::Surv(time2 = stop, time = start, event = event) ~ age + transplant, heart)
  outcome <- with(heart, Surv(start, stop, event))
  both(outcome ~ age, heart)
  both(Surv(time, status) ~ age, transform(lung, status = replace(status, 1:5, NA)))
  listed <- quietly(coxpois(Surv(time, status) ~ age, pbc, event_value = 1:2))
  expect_same_fit(listed, coxph(Surv(time, status > 0) ~ age, pbc))
})

test_that("factors keep their reference levels and contrasts", {
  both(Surv(time, status) ~ relevel(celltype, "adeno"), veteran)
  both(Surv(time, status) ~ as.character(celltype), veteran)
  both(Surv(time, status) ~ ordered(celltype) * karno, veteran)
  both(Surv(time, status) ~ C(celltype, contr.sum), veteran)
  both(Surv(time, status) ~ addNA(cut(wt.loss, c(-50, 5, 100))), lung)
  data <- transform(veteran, code = c("01", "1", "NA", "2001-01-01")[celltype], padded = c("01", "1")[trt])
  both(Surv(time, status) ~ code + strata(padded), data)
  before <- options(contrasts = c("contr.helmert", "contr.poly"))
  on.exit(options(before))
  both(Surv(time, status) ~ celltype + I(age > 60), veteran)
  refuses(coxpois(Surv(time, status) ~ celltype, as_csv(veteran)), "contrasts")
})

test_that("names and environments are R's", {
  data <- transform(lung, Age = sqrt(meal.cal), start = 100, stratum = sex, id = inst)
  data[c("weight loss, %", "2010", "a`b")] <- data[c("wt.loss", "ph.karno", "pat.karno")]
  both(Surv(time, status) ~ age + Age + `weight loss, %` + log(`2010`) + `a\`b`, data)
  limit <- 60
  outside <- lung$ph.karno
  log <- function(x) x^2
  both(Surv(time, status) ~ I(age > limit) + outside + log(wt.loss) + lung$sex, lung)
  both(Surv(lung$time, lung$status) ~ outside)
  refuses(coxpois(Surv(time, status) ~ log(age), as_csv(lung)), "log(age) is not translated")
  refuses(coxpois(Surv(time, status) ~ I(age * outside), as_csv(lung)), "outside the tables")
  prefixed <- quietly(coxpois(Surv(time, status) ~ age + survival::strata(sex) + survival::cluster(inst), lung, sandwich = "plain"))
  expect_same_fit(prefixed, coxph(Surv(time, status) ~ age + strata(sex) + cluster(inst), lung))
})

test_that("weights, subsets and robust variances are coxph's", {
  fits <- both(Surv(time, status) ~ rx + cluster(litter), rats)
  expect_close(fits$ours$naive.var, fits$theirs$naive.var)
  both(Surv(time, status) ~ rx, rats, cluster = litter, subset = sex == "f")
  both(Surv(time, status) ~ age, lung, weights = sex, subset = -(1:20), weight_kind = "counts", ties = "breslow")
  refuses(coxpois(Surv(time, status) ~ age, lung, weights = sex), "weight_kind")
  both(Surv(time, status) ~ age, transform(lung, id = sex), weights = age / 50, subset = ph.ecog < 2)
  both(Surv(time, status) ~ age, lung, robust = TRUE)
  both(Surv(tstart, tstop, status) ~ treat, cgd, id = id)
  both(Surv(tstart, tstop, status) ~ treat, cgd, id = id, robust = FALSE)
  both(Surv(start, stop, event) ~ age, heart, id = id)
  named <- quietly(coxpois(Surv(time, status) ~ age, lung, weight = "sex", weight_kind = "counts", where = "age > 50", subset = inst > 1))
  repeated <- lung[rep(seq_len(nrow(lung)), lung$sex), ]
  expect_same_fit(named, coxph(Surv(time, status) ~ age, repeated, subset = age > 50 & inst > 1))
})

test_that("long identifiers stay distinct", {
  theirs <- coxph(Surv(time, status) ~ rx + cluster(litter), rats)
  data <- transform(rats, long = 9e15 + litter)
  expect_same_fit(quietly(coxpois(Surv(time, status) ~ rx + cluster(long), data, sandwich = "plain")), theirs)
  skip_if_not_installed("bit64")
  data$long <- bit64::as.integer64("9000000000000000000") + data$litter
  data$rx <- bit64::as.integer64(data$rx)
  expect_same_fit(quietly(coxpois(Surv(time, status) ~ rx + cluster(long), data, sandwich = "plain")), theirs)
})

test_that("dates are days", {
  data <- subset(jasa, fu.date > accept.dt)
  ours <- quietly(coxpois(Surv(accept.dt, fu.date, fustat) ~ surgery + accept.dt, data, origin = "birth.dt"))
  ages <- with(data, Surv(as.numeric(accept.dt - birth.dt), as.numeric(fu.date - birth.dt), fustat))
  expect_same_fit(ours, coxph(ages ~ surgery + accept.dt, data))
  both(Surv(fu.date - accept.dt, fustat) ~ as.POSIXct(birth.dt), data)
})

test_that("frailty() is survival's gamma frailty", {
  ours <- quietly(coxpois(Surv(time, status) ~ rx + frailty(litter, theta = 0.5), rats))
  theirs <- coxph(Surv(time, status) ~ rx + frailty(litter, theta = 0.5, sparse = FALSE), rats)
  expect_equal(coef(ours), coef(theirs)[1], tolerance = 1e-5)
  expect_equal(vcov(ours)[1], vcov(theirs)[1], tolerance = 1e-4)
  ours <- quietly(coxpois(Surv(time, status) ~ sex + frailty(id), kidney))
  theirs <- coxph(Surv(time, status) ~ sex + frailty(id, sparse = FALSE, eps = 1e-10), kidney, outer.max = 100)
  expect_equal(ours$dispersion$estimate, theirs$history[[1]]$theta, tolerance = 1e-3)
  expect_true(is.na(AIC(ours)))
})

test_that("(1 | a/b) is nested clusters", {
  ours <- quietly(coxpois(Surv(tstart, tstop, status) ~ treat + (1 | center / id), cgd))
  named <- quietly(coxpois(Surv(tstart, tstop, status) ~ treat, cgd, clusters = c("center", "id")))
  expect_equal(ours$dispersion$level, c("center", "id"))
  expect_same_fit(ours, named)
  expect_close(exp(confint(ours)), as.matrix(ours$tables$coefficients[c("hr_low", "hr_high")]))
})

test_that("cells of person-time are Poisson regression", {
  ours <- quietly(coxpois(~ karno + celltype, veteran, count = "status", person_time = "time"))
  expect_equal(coef(ours), coef(glm(status ~ karno + celltype + offset(log(time)), poisson, veteran))[-1], tolerance = 1e-6)
})
