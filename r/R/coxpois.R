# The fit: a formula and arguments become the options of Python's coxpois.fit.

coxpois <- function(formula, data = NULL, secondary = NULL, ..., weights, subset, cluster, id, na.action) {
  call <- match.call()
  if (!inherits(formula, "formula")) refuse("`formula` must be a formula, such as Surv(time, status) ~ x.")
  options <- named_options(...)
  if (!is.null(options[["primary"]])) refuse("Give the primary table as `data`.")
  if (!is.null(data)) data <- as_table(data, "data")
  if (length(secondary)) options$secondary <- as_tables(secondary)
  cohort <- new_cohort(data, options, environment(formula))

  terms <- model_terms(formula, cohort)
  if (length(formula) == 2 && is.null(options[["count"]])) refuse("The formula needs Surv() on its left side.")
  if (length(formula) == 3) options <- combine(options, read_response(formula[[2]], cohort))
  model <- read_terms(terms, cohort)
  options <- combine(options, model$options)
  columns <- list(
    weight = if (!missing(weights)) substitute(weights), robust = if (!missing(cluster)) substitute(cluster),
    id = if (!missing(id)) substitute(id)
  )
  options <- combine(options, Map(argument_column, columns, list(cohort), c("optional", "never", "optional")))
  if (!missing(na.action)) options <- combine(options, read_na_action(na.action))
  options$where <- conditions(options[["where"]], if (!missing(subset)) substitute(subset), model$removed, cohort)
  options <- with_defaults(with_robust(options, cohort), cohort)

  if (!is.null(cohort$frame)) data <- primary_frame(cohort$frame, cohort$made, cohort$linked, options)
  options$primary <- data
  answer <- python("fit", options = options_to_python(options), products = model$products)
  warn_of_differences(answer$record, cohort)
  new_fit(answer, call, formula, cohort)
}

warn_of_differences <- function(record, cohort) {
  if (isFALSE(cohort$options[["robust"]]) && !is.null(record[["robust"]])) {
    caution("The variance is robust despite robust = FALSE, as the weights are sampling weights. `naive.var` has the other.")
  }
  if (length(cohort$learnt) && record$rows < record$input_rows) {
    caution(
      "The knots or scale of ", toString(cohort$learnt), " come from the rows that were fitted. coxph() also ",
      "counts the rows that it drops, so its coefficients may differ. For ns(), give knots and Boundary.knots."
    )
  }
}

named_options <- function(...) {
  options <- tryCatch(list(...), error = function(error) {
    refuse("R cannot evaluate an option: ", conditionMessage(error), ". Name columns in quotes: origin = \"born\".")
  })
  if (sum(nzchar(names(options))) < length(options)) refuse("Name each option, as in ties = \"breslow\".")
  if (twice <- anyDuplicated(names(options))) refuse("`", names(options)[twice], "` is given twice.")
  Filter(Negate(is.null), options)
}

combine <- function(options, more) {
  more <- Filter(Negate(is.null), more)
  if (isTRUE(options[["robust"]]) && !is.null(more[["robust"]])) options$robust <- NULL
  if (length(twice <- intersect(names(options), names(more)))) {
    refuse("`", twice[1], "` is given twice, by the formula or by two arguments. Give it once.")
  }
  c(options, more)
}

# An argument such as `weights` is an expression, as in coxph(), or the name of a column, as in Python.
argument_column <- function(expr, cohort, use) {
  if (!length(columns_in(expr, cohort))) {
    value <- evaluate(expr, NULL, cohort$env)
    if (is.null(value) || is_path(value)) return(value)
    if (is.null(cohort$frame)) cannot_translate(expr, "it is a vector from outside the tables")
  }
  role_column(expr, cohort, use)
}

read_na_action <- function(action) {
  is_one <- function(name) identical(action, name) || identical(action, getExportedValue("stats", name))
  if (is_one("na.fail")) return(list(missing = "error"))
  if (!is_one("na.omit") && !is_one("na.exclude")) refuse("`na.action` must be na.omit, na.exclude or na.fail.")
  NULL
}

# `where`, with the subset. As in coxph(), a row also needs a value of each variable that the formula removes.
# Rows are never taken out here, so that a row's number means the same in both languages.
conditions <- function(where, subset, removed, cohort) {
  known <- lapply(removed, function(expr) {
    if (!is_local(expr, cohort)) return(sprintf("\"%s\" is not null", role_column(expr, cohort, "never")))
    complete <- stats::complete.cases(local_value(expr, cohort))
    if (!all(complete)) sprintf("\"%s\"", add_column(cohort, complete, NULL, "never", paste("has", label_of(expr))))
  })
  all <- c(where, subset_condition(subset, cohort), unlist(known))
  if (length(all) > 1) paste0("(", all, ")", collapse = " and ") else all
}

subset_condition <- function(expr, cohort) {
  if (is.null(expr)) return(NULL)
  if (!is_local(expr, cohort)) {
    refuse("`subset` can use only a data frame in `data`. Give the condition in SQL, as in where = \"age >= 65\".")
  }
  keep <- evaluate(expr, cohort$frame, cohort$env)
  if (is.null(keep)) return(NULL)
  if (is.numeric(keep) && !anyDuplicated(keep)) keep <- seq_len(cohort$rows) %in% seq_len(cohort$rows)[keep]
  if (!is.logical(keep)) refuse("`subset` must be logical, or row numbers with no repeats. For repeats give `weights`.")
  sprintf("\"%s\"", add_column(cohort, check_rows(keep, expr, cohort$rows) %in% TRUE, NULL, "never", "subset"))
}

# coxph() takes robust = TRUE or FALSE, where Python takes a column or "".
with_robust <- function(options, cohort) {
  id <- if (!identical(options[["id"]], "")) options[["id"]]
  if (isFALSE(options[["robust"]])) options$robust <- ""
  if (isTRUE(options[["robust"]])) {
    if (is.null(id) && is.null(cohort$frame)) refuse("With a path, robust = TRUE needs `id`. Or write cluster().")
    options$robust <- if (is.null(id)) add_column(cohort, seq_len(cohort$rows), NULL, "never", "row") else id
  }
  options
}

# As in coxph(), no column takes a role because of its name. R's temporary folder is private.
with_defaults <- function(options, cohort) {
  defaults <- list(strata = "", id = "", scratch = if (is.null(options[["scheduler"]])) tempdir(check = TRUE))
  if (length(cohort$text)) options$text <- as.list(c(unlist(strsplit(c(options[["text"]], ""), ",")), cohort$text))
  c(options, defaults[setdiff(names(defaults), names(options))])
}

# Aliased columns have the coefficient NA and the variance 0, as in coxph().
new_fit <- function(answer, call, formula, cohort) {
  record <- answer$record
  tables <- lapply(answer$tables, frame_from_python)
  design <- frame_from_python(answer$design)
  at <- match(design$python, tables$coefficients$term)
  square <- function(rows) {
    full <- matrix(as.double(unlist(rows)), length(rows), length(rows))[at, at, drop = FALSE]
    full[is.na(at), ] <- full[, is.na(at)] <- 0
    structure(full, dimnames = list(design$r, design$r))
  }
  structure(class = "coxpois", list(
    coefficients = stats::setNames(tables$coefficients$coef[at], design$r), var = square(record$covariance),
    naive.var = square(record$model_covariance), loglik = c(record$null_loglik, record$loglik), n = record$rows,
    nevent = record$events, converged = record$converged, dispersion = tables[["dispersion"]],
    random_effects = tables[["random_effects"]], tables = tables, record = record, call = call, formula = formula,
    internal = list(
      at = at, text = answer$text, saved = answer$saved, recipes = cohort$recipes, held = answer$held,
      from_frame = !is.null(cohort$frame)
    )
  ))
}
