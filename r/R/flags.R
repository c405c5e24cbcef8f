# From the arguments of a function to the flags of its command.

REPEATED <- c("wtp", "outcomes", "outputs", "format", "from", "group", "study", "parameter",
              "ignore", "subgroup", "where", "label", "unit")
PAIRS <- c("group", "study", "where", "label", "unit")  # written NAME=VALUE
SWITCHES <- c("detach", "retry_failed", "quiet", "harm", "net_benefit")
NEGATABLE <- c("discrepancy", "stepwise")  # FALSE overrides the study
BY_OUTPUT <- c("tolerance", "resampling_threshold", "se_threshold")  # only a study names outputs
RENAMED <- c(analysis = "for")  # which is a reserved word

# The calling function's arguments that are not NULL, but for these.
flags_given <- function(except = NULL) {
  frame <- parent.frame()
  names <- setdiff(names(formals(sys.function(sys.parent()))), c("...", except))
  Filter(Negate(is.null), lapply(stats::setNames(nm = names), get, envir = frame))
}

flag_words <- function(flags) {
  unlist(Map(function(name, value) {
    flag <- chartr("_", "-", if (name %in% names(RENAMED)) RENAMED[[name]] else name)
    if (name %in% c(SWITCHES, NEGATABLE)) {
      if (!isTRUE(value) && !isFALSE(value)) refuse("`", name, "` must be TRUE or FALSE.")
      return(if (value) paste0("--", flag) else if (name %in% NEGATABLE) paste0("--no-", flag))
    }
    if (name %in% PAIRS && !is.null(names(value))) value <- pair_words(name, value)
    if (name %in% BY_OUTPUT && !is.null(names(value))) {
      refuse("`", name, "` takes one value with no name, for every output. To give each output ",
             "its own, write study(emulate = list(", name, " = ...)).")
    }
    if (length(value) != 1 && !name %in% REPEATED) refuse("`", name, "` takes one value.")
    if (length(value)) paste0("--", flag, "=", value_words(value, name))
  }, names(flags), flags), use.names = FALSE)
}

value_words <- function(value, name) {
  if (is.list(value) && length(value)) return(unlist(lapply(value, value_words, name)))
  if (!is.atomic(value) || anyNA(value) || !length(value)) {
    refuse("`", name, "` must be numbers or text, with no NA.")
  }
  if (!is.numeric(value)) return(utf8(as.character(value)))
  ifelse(value == round(value), sprintf("%.0f", as.double(value)), number_text(value))
}

pair_words <- function(flag, value) {
  keys <- utf8(names(value))
  if (!all(nzchar(keys)) || any(grepl("=", keys, fixed = TRUE))) {
    refuse("Each element of `", flag, "` needs a name, with no = in it.")
  }
  items <- function(x) {
    words <- value_words(x, flag)
    paste(ifelse(grepl('[,"]', words), in_quotes(words), words), collapse = ",")
  }
  paste0(keys, "=", vapply(as.list(value), function(x) {
    if (flag == "group") return(items(x))
    if (flag == "study" && is.list(x)) return(research_words(x, items))
    if (length(x) != 1) refuse("Each element of `", flag, "` takes one value.")
    value_words(x, flag)
  }, ""))
}

# From the keys of [psa.studies].
research_words <- function(keys, items) {
  parts <- c("distribution", "parameters", "sizes", "sd")
  costs <- c("fixed_cost", "cost_per_participant")
  if (length(unknown <- setdiff(names(keys), c(parts, costs)))) {
    refuse("`study` has no key `", unknown[1], "`. ", did_you_mean(unknown[1], c(parts, costs)))
  }
  if (!all(parts[1:3] %in% names(keys))) refuse("Each `study` needs ", toString(parts[1:3]), ".")
  words <- vapply(keys, items, "")
  costs <- intersect(costs, names(keys))
  priced <- sprintf("%s=%s", costs, words[costs])
  paste(c(words[intersect(parts, names(keys))], priced), collapse = ":")
}
