//! The `weir` command. docs/weir.md is its manual.

mod arguments;
mod check;
mod explain;
mod log;
mod needs;
mod operate;
mod replay;
mod report;
mod request;
mod suggest;

use std::{env, ffi::OsString, process::ExitCode};

use clap::{Parser, error::ErrorKind};

use crate::{
    arguments::{Arguments, Verb},
    report::{Failure, Report, complain},
};

fn run(verb: Verb) -> Result<Report, Failure> {
    match verb {
        Verb::Check { file } => check::run(&file),
        Verb::Explain(arguments) => explain::run(&arguments),
        Verb::Replay { file, logs } => replay::run(&file, &logs),
        Verb::Suggest(arguments) => suggest::run(&arguments),
        Verb::Operate(order) => operate::run(&order),
    }
}

/// What is wrong and the tips, without the usage that follows them.
fn in_one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let wrong =
        lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let wrong = Vec::from_iter(wrong).join(" ").replace(" tip: ", "; ");
    format!("{}; see --help", wrong.trim_start_matches("error: "))
}

fn main() -> ExitCode {
    let typed = Vec::from_iter(env::args_os());
    let may_hold_a_password =
        || typed.iter().cloned().chain(env::var_os("WEIR_REDIS")).collect::<Vec<OsString>>();
    let arguments = match Arguments::try_parse_from(&typed) {
        Ok(arguments) => arguments,
        Err(help)
            if !help.use_stderr()
                || help.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            help.exit()
        }
        Err(error) => {
            complain(&in_one_line(&error), &may_hold_a_password());
            return ExitCode::from(2);
        }
    };
    match run(arguments.verb).and_then(|report| report.print(arguments.json)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            complain(&failure.to_string(), &may_hold_a_password());
            ExitCode::FAILURE
        }
    }
}
