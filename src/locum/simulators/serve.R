# Calls an R model for locum, run after run, with base R alone.
#
# Each line of standard input is a request, and its words are hex-coded UTF-8 or hex floats, so
# that neither the locale nor rounding can change them. The answer goes to a file, since the model
# owns standard output; a line with the token then says that it is there.
local({
  requests <- file("stdin", "r")
  ask <- function() {
    # The model may have called closeAllConnections().
    ours <- tryCatch(summary(requests)$description == "stdin", error = function(error) FALSE)
    if (!ours) requests <<- file("stdin", "r")
    strsplit(readLines(requests, 1), " ", fixed = TRUE)
  }
  decode <- function(hex) {
    at <- seq(1, nchar(hex), 2)
    text <- rawToChar(as.raw(strtoi(substring(hex, at, at + 1), 16L)))
    Encoding(text) <- "UTF-8"
    text
  }
  encode <- function(texts) {
    vapply(enc2utf8(as.character(texts)), function(x) paste(charToRaw(x), collapse = ""), "")
  }
  given <- vapply(ask()[[1]], decode, "", USE.NAMES = FALSE)
  model <- given[1]; name <- given[2]; answer <- given[3]; token <- given[4]; encoding <- given[5]
  home <- getwd()

  reply <- function(kind, lines) {
    writeLines(c(kind, lines), answer)
    while (sink.number() > 0) sink()
    cat(token, "\n", sep = "")
    flush(stdout())
  }
  explain <- function(error) {
    call <- conditionCall(error)
    where <- if (is.null(call)) "" else paste0(" in ", substr(deparse(call)[1], 1, 80))
    text <- conditionMessage(error)
    hint <- if (grepl("non-numeric argument|is missing, with no default", text)) {
      '\nThe function gets one named list. Take an input from it as inputs$a or inputs[["a"]].'
    }
    encode(paste0("Error", where, ": ", text, hint))
  }

  # R has no class for these errors, so they are known by how they start, in the user's language.
  memory_messages <- sub("%.*", "", gettext(domain = "R", c(
    "cannot allocate vector of size %0.1f Gb", "cannot allocate vector of size %0.1f Mb",
    "cannot allocate vector of size %0.f Kb", "cannot allocate memory block of size %0.1f Gb",
    "vector memory exhausted (limit reached?)", "cons memory exhausted (limit reached?)",
    "memory exhausted (limit reached?)", "vector memory limit of %0.1f %s reached, see mem.maxVSize()",
    "std::bad_alloc"
  )))
  kind_of <- function(error) {
    known <- startsWith(conditionMessage(error)[1], memory_messages) & nzchar(memory_messages)
    if (isTRUE(any(known))) "memory" else "error"
  }

  flatten <- function(label, x) {
    join <- function(parts) if (nzchar(label)) paste(label, parts, sep = "_") else parts
    labels <- function(given, n) {
      if (is.null(given)) seq_len(n) else ifelse(is.na(given) | given == "", seq_len(n), given)
    }
    if (is.data.frame(x)) {
      text <- vapply(x, function(column) is.character(column) || is.factor(column), NA)
      rows <- if (any(text)) do.call(paste, c(unname(as.list(x[text])), sep = "_")) else rownames(x)
      pairs <- sum(!text) == 1 && any(text) && tolower(names(x)[!text]) == "value"
      if (pairs) return(flatten(label, setNames(as.list(x[!text][[1]]), rows)))
      x <- lapply(x[!text], function(column) setNames(column, rows))
    }
    if (is.list(x)) {
      return(unlist(unname(Map(flatten, join(labels(names(x), length(x))), x))))
    }
    if (is.null(x)) x <- NA
    if (!is.numeric(x) && !is.logical(x)) {
      stop(sprintf('the output "%s" is %s, not a number.', label, class(x)[1]), call. = FALSE)
    }
    if (length(x) == 1 && nzchar(label)) return(setNames(as.double(x), label))
    parts <- labels(names(x), length(x))
    if (length(dim(x)) > 1) {
      axes <- lapply(seq_along(dim(x)), function(k) labels(dimnames(x)[[k]], dim(x)[k]))
      parts <- do.call(paste, c(expand.grid(axes), sep = "_"))
    }
    if (length(x)) setNames(as.double(x), join(parts))
  }

  # A model may name a neighbour from the study's folder or from its own.
  sourced <- character()
  find <- function(file) {
    if (is.character(file) && length(file) == 1) {
      beside <- file.path(home, dirname(model), file)
      if (!file.exists(file) && file.exists(beside)) file <- beside
      if (file.exists(file)) sourced <<- c(sourced, normalizePath(file))
    }
    file
  }
  shim <- attach(NULL, name = "locum", warn.conflicts = FALSE)
  shim$source <- function(file, ...) {
    call <- match.call()
    call[[1]] <- quote(base::source)
    if (!missing(file)) call$file <- find(file)
    invisible(eval(call, parent.frame()))
  }

  options(warn = 1)
  simulate <- tryCatch({
    base::source(model, local = globalenv(), encoding = encoding)
    known <- Filter(function(each) is.function(get(each, globalenv())), ls(globalenv()))
    if (name %in% known) get(name, globalenv()) else reply("missing", encode(known))
  }, error = function(error) reply("error", explain(error)))
  if (!is.function(simulate)) quit(status = 1)
  reply("loaded", encode(sourced))
  working <- getwd()  # the model may have moved, as it loaded

  while (length(request <- ask())) {
    words <- request[[1]]
    seed <- as.integer(words[1])
    pairs <- matrix(words[-1], 2)
    value <- function(x) {
      rest <- substring(x, 2)
      switch(substr(x, 1, 1), "'" = decode(rest), L = as.integer(as.numeric(rest)), as.numeric(x))
    }
    inputs <- setNames(lapply(pairs[2, ], value), vapply(pairs[1, ], decode, ""))
    setwd(working)
    set.seed(seed)
    tryCatch({
      seeded <- "seed" %in% names(formals(simulate))
      returned <- if (seeded) simulate(inputs, seed = seed) else simulate(inputs)
      if (is.null(names(returned))) {
        stop("the model returned no names. End it with something like c(prevalence = 0.12).",
             call. = FALSE)
      }
      outputs <- flatten("", returned)
      reply("done", paste(encode(names(outputs)), sprintf("%.17g", outputs)))
    }, error = function(error) reply(kind_of(error), explain(error)))
  }
}, envir = new.env(parent = as.environment(2)))
