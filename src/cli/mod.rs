//! The command line. This file defines it, parses it and runs the chosen command, and each command has its own file.
//!
//! The doc comments of the fields and variants of the clap types, here and in those files, are the text of `--help`.

mod access;
mod backup;
mod bench;
mod check;
mod connect;
mod delete;
mod doctor;
mod download;
mod empty_trash;
mod export;
mod folder_trash;
mod history;
mod home;
mod import;
mod item_type;
mod items;
mod key;
mod login;
mod ls;
mod mv;
mod new_password;
mod offline;
mod output;
mod region;
mod replicate;
mod restore;
mod serve;
mod status;
mod subjects;
mod transactions;
mod trash;
mod trashes;
mod upload;
mod usage;
mod user;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::parser::ValueSource;
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use clap_complete::Shell;
use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tokio::runtime::{self, Runtime};

use crate::server::node::{SERVER_ONLY_KEYS, last_run_path};
use crate::settings::{self, ConfigFile, Settings, with_variables};

const EXAMPLES: &str = "\
Examples:
  chunkvault serve                             Start a vault in ./vault-data
  chunkvault upload gearbox/ --to /projects    Keep a folder, and later its changes
  chunkvault ls /projects/gearbox              List it
  chunkvault download /projects/gearbox -o .   Bring it back
  chunkvault check --deep                      Read every file against its digest

Client commands sign in by `chunkvault login`, with CHUNKVAULT_USER and CHUNKVAULT_PASSWORD, or with CHUNKVAULT_TOKEN.
Beside a local data folder they find the generated admin password by themselves.";

/// The commands that take the server's settings.
const COMMANDS_WITH_SETTINGS: [&str; 5] = ["serve", "check", "doctor", "import", "export"];
/// The flags of those commands that are not settings, and so are not given a variable as settings are.
const OWN_FLAGS: [&str; 8] = ["commit", "deep", "repair", "json", "create-items", "url", "user", "help"];
/// The offline commands take every setting, but their help shows only the ones that matter to them.
const SETTINGS_IN_OFFLINE_HELP: [&str; 3] = ["data", "config", "store"];

/// How `check` and `doctor` exit when they could not run, since 1 is how they say that they have found something.
const EXIT_COULD_NOT_RUN: u8 = 2;
/// How long the process waits at its end for work on blocking threads.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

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
    /// Upload files and folders, and print ID<TAB>name for each
    Upload(upload::Upload),
    /// Download a file or a folder, resumable and verified
    Download(download::Download),
    /// List a folder, or find files by name
    Ls(ls::Ls),
    /// List the versions of a file
    History(history::History),
    /// Rename or move files and folders
    Mv(mv::Mv),
    /// Delete files and folders, into the trash
    #[command(alias = "rm")]
    Delete(delete::Delete),
    /// Show or change who can see a file or a folder
    Access(access::Access),
    /// Sign in to a server, and stay signed in
    Login(login::Login),
    /// End that sign-in
    Logout(login::Logout),
    /// Show transactions, doubts, replication and space
    Status(status::Status),
    /// List the open transactions, or abort one
    Transactions(transactions::Transactions),
    /// Show who holds how many bytes, and their quotas
    Usage(usage::Usage),
    /// Look for missing, damaged, orphaned and in-doubt files
    Check(Box<check::Check>),
    /// Try each thing that a vault with these settings needs, and say what to change
    Doctor(Box<doctor::Doctor>),
    /// List the deleted files that can still be restored, or empty the trash
    Trash(trash::Trash),
    /// Bring files back from the trash
    Restore(restore::Restore),
    /// Copy the files and the item database of a running server into a folder
    Backup(backup::Backup),
    /// Move the item database between SQLite and PostgreSQL
    Items(items::Items),
    /// Put a vault under load, and measure it
    Bench(bench::Bench),
    /// Copy an Aras vault folder into the store
    Import(Box<import::Import>),
    /// Write the store out as an Aras vault folder
    Export(Box<export::Export>),
    /// Manage the built-in item server's users
    User(user::User),
    /// Declare item types, with their properties, numbers and versions
    Type(item_type::Type),
    /// Manage your API keys
    Key(key::Key),
    /// Manage regions, their rules and users' read priorities
    Region(region::Region),
    /// Apply the replication rules to the files that exist already
    Replicate(replicate::Replicate),
    /// Print the completion script for a shell
    Completions { shell: Shell },
    /// Write the man pages into a folder
    Man { folder: PathBuf },
}

/// Runs the command line, prints any error, and returns the exit code. The first argument is the program's name.
pub fn run(arguments: Vec<OsString>) -> ExitCode {
    let command = match parse(arguments) {
        Ok(command) => command,
        Err(error) => return report_failure(error, ExitCode::FAILURE),
    };
    let failure_code = match command {
        Command::Check(_) | Command::Doctor(_) => ExitCode::from(EXIT_COULD_NOT_RUN),
        _ => ExitCode::FAILURE,
    };
    execute(command).unwrap_or_else(|error| report_failure(error, failure_code))
}

/// Returns the settings that `chunkvault serve` would take from these flags and the environment.
pub fn settings(flags: impl IntoIterator<Item = OsString>) -> Result<Settings> {
    let mut arguments = vec!["chunkvault".into(), "serve".into()];
    arguments.extend(flags);
    match parse(arguments)? {
        Command::Serve(settings) => Ok(*settings),
        _ => bail!("these are not flags of `chunkvault serve`"),
    }
}

/// Returns the definition of the whole command line, from which the parser, the help, the completions and the man
/// pages are made.
fn definition() -> clap::Command {
    let mut definition = Cli::command();
    for name in COMMANDS_WITH_SETTINGS {
        definition = definition.mut_subcommand(name, |subcommand| {
            let subcommand = with_variables(subcommand, &OWN_FLAGS);
            if matches!(name, "serve" | "doctor") { subcommand } else { hide_server_settings(subcommand) }
        });
    }
    definition
}

/// Leaves the settings that matter only to a server out of an offline command's help.
fn hide_server_settings(subcommand: clap::Command) -> clap::Command {
    let settings = settings::flags();
    subcommand.mut_args(|argument| {
        let id = argument.get_id();
        let is_setting = settings.get_arguments().any(|setting| setting.get_id() == id);
        let is_hidden = is_setting && !SETTINGS_IN_OFFLINE_HELP.contains(&id.as_str());
        argument.hide(is_hidden)
    })
}

/// Prints the completion script for a shell: `chunkvault completions`.
fn print_completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition(), "chunkvault", &mut script);
    output::line(String::from_utf8_lossy(&script))
}

/// Writes a man page for the program and one for each command: `chunkvault man`.
fn write_man_pages(folder: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write the man pages to {}", folder.display());
    std::fs::create_dir_all(folder).with_context(cannot_write)?;
    clap_mangen::generate_to(definition(), folder).with_context(cannot_write)
}

/// Parses the arguments, with the variables and any file of settings.
///
/// It reads the arguments twice, the first time only to learn which file that is.
fn parse(arguments: Vec<OsString>) -> Result<Command> {
    let first_reading = definition().try_get_matches_from(&arguments)?;

    let mut parser = definition();
    if let Some((name, matches)) = first_reading.subcommand()
        && let Some(file) = settings_file(name, matches)?
    {
        parser = parser.mut_subcommand(name, |subcommand| file.set_defaults(subcommand));
    }
    let matches = parser.try_get_matches_from(arguments)?;
    let mut command = Cli::from_arg_matches(&matches)?.command;

    // These two flags change what `check` does only when they are typed, and not when a variable or a file sets them.
    if let Command::Check(check) = &mut command
        && let Some(matches) = first_reading.subcommand_matches("check")
    {
        let is_typed = |flag| matches.value_source(flag) == Some(ValueSource::CommandLine);
        check.is_offline = is_typed("data");
        check.names_proxy = is_typed("proxy");
    }
    Ok(command)
}

/// Reads the file from which a command takes more settings, if it has one.
///
/// That is the file that `--config` names. Without one, every command but `serve` takes the settings that the last
/// server on the data folder has noted there.
fn settings_file(command_name: &str, matches: &ArgMatches) -> Result<Option<ConfigFile>> {
    if !COMMANDS_WITH_SETTINGS.contains(&command_name) {
        return Ok(None);
    }
    if let Some(config) = matches.get_one::<PathBuf>("config") {
        return ConfigFile::read(config, &settings::flags(), &[]).map(Some);
    }

    let Some(data) = matches.get_one::<PathBuf>("data") else { return Ok(None) };
    let last_run = last_run_path(data);
    if command_name == "serve" || !last_run.exists() {
        return Ok(None);
    }
    let ignored_keys: &[&str] = if command_name == "doctor" { &[] } else { &SERVER_ONLY_KEYS };
    ConfigFile::read(&last_run, &settings::flags(), ignored_keys).map(Some)
}

/// Runs a command to its end, on a runtime of its own.
fn execute(command: Command) -> Result<ExitCode> {
    chunkvault_storage::arm_failpoints();
    let runtime = runtime_for(&command)?;
    let outcome = runtime.block_on(dispatch(command));
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    outcome
}

/// Builds a runtime with a thread for each core for the server, and with one thread for any other command.
fn runtime_for(command: &Command) -> std::io::Result<Runtime> {
    if matches!(command, Command::Serve(_)) {
        runtime::Builder::new_multi_thread().max_blocking_threads(serve::BLOCKING_THREADS).enable_all().build()
    } else {
        runtime::Builder::new_current_thread().enable_all().build()
    }
}

/// Returns the work of a command. Each is boxed, or all of them would be compiled into one very large function.
fn dispatch(command: Command) -> LocalBoxFuture<'static, Result<ExitCode>> {
    let work = match command {
        // These three choose their own exit code.
        Command::Check(check) => return check.run().boxed_local(),
        Command::Doctor(doctor) => return doctor.run().boxed_local(),
        Command::Bench(bench) => return bench.run().boxed_local(),

        Command::Serve(settings) => serve::run(*settings).boxed_local(),
        Command::Upload(upload) => upload.run().boxed_local(),
        Command::Download(download) => download.run().boxed_local(),
        Command::Ls(ls) => ls.run().boxed_local(),
        Command::History(history) => history.run().boxed_local(),
        Command::Mv(mv) => mv.run().boxed_local(),
        Command::Access(access) => access.run().boxed_local(),
        Command::Login(login) => login.run().boxed_local(),
        Command::Logout(logout) => logout.run().boxed_local(),
        Command::Delete(delete) => delete.run().boxed_local(),
        Command::Status(status) => status.run().boxed_local(),
        Command::Transactions(transactions) => transactions.run().boxed_local(),
        Command::Usage(usage) => usage.run().boxed_local(),
        Command::Trash(trash) => trash.run().boxed_local(),
        Command::Restore(restore) => restore.run().boxed_local(),
        Command::Backup(backup) => backup.run().boxed_local(),
        Command::Items(items) => items.run().boxed_local(),
        Command::Import(import) => import.run().boxed_local(),
        Command::Export(export) => export.run().boxed_local(),
        Command::User(user) => user.run().boxed_local(),
        Command::Type(item_type) => item_type.run().boxed_local(),
        Command::Key(key) => key.run().boxed_local(),
        Command::Region(region) => region.run().boxed_local(),
        Command::Replicate(replicate) => replicate.run().boxed_local(),
        Command::Completions { shell } => std::future::ready(print_completions(shell)).boxed_local(),
        Command::Man { folder } => std::future::ready(write_man_pages(&folder)).boxed_local(),
    };
    work.map_ok(|()| ExitCode::SUCCESS).boxed_local()
}

/// Tells the user of an error, and returns the code with which to exit.
///
/// clap also hands over `--help` and `--version` as errors. For all of its own, it prints and ends the process itself.
fn report_failure(error: anyhow::Error, failure_code: ExitCode) -> ExitCode {
    match error.downcast::<clap::Error>() {
        Ok(usage) => usage.exit(),
        Err(error) if error.is::<output::ReaderGone>() => ExitCode::FAILURE,
        Err(error) => {
            output::note(format!("error: {error:#}"));
            failure_code
        }
    }
}
