//! The command line: a file for each subcommand.

mod backup;
mod bench;
mod check;
mod connect;
mod delete;
mod doctor;
mod download;
mod export;
mod import;
mod key;
mod ls;
mod offline;
mod output;
mod region;
mod replicate;
mod restore;
mod serve;
mod status;
mod trash;
mod upload;
mod user;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, TryFutureExt};

use crate::server::node::{LAST_RUN_FOR_DOCTOR, last_run_path};
use crate::settings::{Layers, Settings, with_variables};

const EXAMPLES: &str = "\
Examples:
  chunkvault serve                      Start a vault in ./vault-data
  chunkvault upload drawings/ > ids     Upload a folder, and keep the list of ids
  chunkvault download ID -o part.stp    Fetch one file
  chunkvault check --deep               Read every file against its digest

Client commands sign in with CHUNKVAULT_USER and CHUNKVAULT_PASSWORD, or with CHUNKVAULT_TOKEN.
Beside a local data folder they find the generated admin password by themselves.";

/// The commands that take the server's settings.
const WITH_SETTINGS: [&str; 5] = ["serve", "check", "doctor", "import", "export"];

#[derive(Parser)]
#[command(name = "chunkvault", version, about, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the vault
    #[command(after_help = serve::EXAMPLES)]
    Serve(Box<Settings>),
    /// Upload files and folders in one transaction, and print ID<TAB>name for each
    Upload(upload::Upload),
    /// Download a file, resumable and verified
    Download(download::Download),
    /// List files
    Ls(ls::Ls),
    /// Delete files, into the trash
    #[command(alias = "rm")]
    Delete(delete::Delete),
    /// Show transactions, doubts, replication and space
    Status(status::Status),
    /// Look for missing, damaged, orphaned and in-doubt files
    Check(Box<check::Check>),
    /// Try each thing that a vault with these settings needs, and say what to change
    Doctor(Box<doctor::Doctor>),
    /// List the deleted files that can still be restored
    Trash(trash::Trash),
    /// Bring files back from the trash
    Restore(restore::Restore),
    /// Copy the files and the item database of a running server into a folder
    Backup(backup::Backup),
    /// Put a vault under load, and measure it
    Bench(bench::Bench),
    /// Copy an Aras vault folder into the store
    Import(Box<import::Import>),
    /// Write the store out as an Aras vault folder
    Export(Box<export::Export>),
    /// Manage the built-in item server's users
    User(user::User),
    /// Manage your API keys
    Key(key::Key),
    /// Manage regions, their rules and users' read priorities
    Region(region::Region),
    /// Apply the replication rules to the files that exist already
    Replicate(replicate::Replicate),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn command() -> clap::Command {
    let keys = settings_command();
    let is_setting = |argument: &clap::Arg| keys.get_arguments().any(|key| key.get_id() == argument.get_id());
    let own_flags = ["commit", "deep", "repair", "json", "create-items", "url", "user", "help"];
    WITH_SETTINGS.into_iter().fold(Cli::command(), |command, name| {
        command.mut_subcommand(name, |command| {
            // The offline commands take every setting, but their help shows only the one that matters.
            let hide = |argument: clap::Arg| {
                let is_hidden = !["serve", "doctor"].contains(&name)
                    && is_setting(&argument)
                    && !["data", "config", "store"].contains(&argument.get_id().as_str());
                argument.hide(is_hidden)
            };
            with_variables(command, &own_flags).mut_args(hide)
        })
    })
}

fn settings_command() -> clap::Command {
    Settings::augment_args(clap::Command::new("serve"))
}

/// Reads the arguments twice: the first time only to learn which files hold more settings.
fn parse(arguments: Vec<OsString>) -> Result<Command> {
    let first = command().try_get_matches_from(&arguments)?;
    let mut layered = command();
    let is_typed = |flag| {
        let source = first.subcommand_matches("check").and_then(|matches| matches.value_source(flag));
        source == Some(clap::parser::ValueSource::CommandLine)
    };
    if let Some((name, matches)) = first.subcommand().filter(|(name, _)| WITH_SETTINGS.contains(name)) {
        let (config, keys) = (matches.get_one::<PathBuf>("config"), settings_command());
        let remembered = matches
            .get_one::<PathBuf>("data")
            .map(|data| last_run_path(data))
            .filter(|path| name != "serve" && path.exists());
        if let (Some(path), Some(plain)) = (config.or(remembered.as_ref()), layered.find_subcommand(name)) {
            let ignored: &[&str] = if config.is_none() && name != "doctor" { &LAST_RUN_FOR_DOCTOR } else { &[] };
            let with_file = plain.clone().with_file(path, &keys, ignored)?;
            layered = layered.mut_subcommand(name, |_| with_file);
        }
    }
    let mut command = Cli::from_arg_matches(&layered.try_get_matches_from(arguments)?)?.command;
    if let Command::Check(check) = &mut command {
        check.is_offline = is_typed("data");
        check.names_proxy = is_typed("proxy");
    }
    Ok(command)
}

/// The settings that `chunkvault serve` would take from these flags and the environment.
pub fn settings(flags: impl IntoIterator<Item = OsString>) -> Result<Settings> {
    match parse(["chunkvault".into(), "serve".into()].into_iter().chain(flags).collect())? {
        Command::Serve(settings) => Ok(*settings),
        _ => anyhow::bail!("these are not flags of `chunkvault serve`"),
    }
}

/// Boxed, or all the commands would be compiled into one very large function.
fn dispatch(command: Command) -> LocalBoxFuture<'static, Result<ExitCode>> {
    let work = match command {
        Command::Check(check) => return check.run().boxed_local(),
        Command::Doctor(doctor) => return doctor.run().boxed_local(),
        Command::Bench(bench) => return bench.run().boxed_local(),
        Command::Serve(settings) => serve::run(*settings).boxed_local(),
        Command::Upload(upload) => upload.run().boxed_local(),
        Command::Download(download) => download.run().boxed_local(),
        Command::Ls(ls) => ls.run().boxed_local(),
        Command::Delete(delete) => delete.run().boxed_local(),
        Command::Status(status) => status.run().boxed_local(),
        Command::Trash(trash) => trash.run().boxed_local(),
        Command::Restore(restore) => restore.run().boxed_local(),
        Command::Backup(backup) => backup.run().boxed_local(),
        Command::Import(import) => import.run().boxed_local(),
        Command::Export(export) => export.run().boxed_local(),
        Command::User(user) => user.run().boxed_local(),
        Command::Key(key) => key.run().boxed_local(),
        Command::Region(region) => region.run().boxed_local(),
        Command::Replicate(replicate) => replicate.run().boxed_local(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut self::command(), "chunkvault", &mut script);
            std::future::ready(output::line(String::from_utf8_lossy(&script))).boxed_local()
        }
    };
    work.map_ok(|()| ExitCode::SUCCESS).boxed_local()
}

pub fn run(arguments: Vec<OsString>) -> ExitCode {
    let mut failure = ExitCode::FAILURE;
    let outcome = parse(arguments).and_then(|command| {
        // 1 is how these say that they have found something.
        if matches!(command, Command::Check(_) | Command::Doctor(_)) {
            failure = ExitCode::from(2);
        }
        chunkvault_storage::arm_failpoints();
        let runtime = match command {
            Command::Serve(_) => tokio::runtime::Builder::new_multi_thread()
                .max_blocking_threads(serve::BLOCKING_THREADS)
                .enable_all()
                .build()?,
            _ => tokio::runtime::Builder::new_current_thread().enable_all().build()?,
        };
        let outcome = runtime.block_on(dispatch(command));
        runtime.shutdown_timeout(std::time::Duration::from_secs(2));
        outcome
    });
    outcome.unwrap_or_else(|error| match error.downcast::<clap::Error>() {
        Ok(usage) => usage.exit(),
        Err(error) if error.is::<output::ReaderGone>() => ExitCode::FAILURE,
        Err(error) => {
            output::note(format!("error: {error:#}"));
            failure
        }
    })
}
