//! Named places where tests inject a fault. Release builds compile them out.

/// Arms the failpoints that the variable `FAILPOINTS` names, such as `commit.claimed=return(kill)`. The actions are
/// `kill`, `enospc` and `eio`.
pub fn arm_failpoints() {
    // Dropping the scenario would disarm it.
    #[cfg(debug_assertions)]
    std::mem::forget(fail::FailScenario::setup());
}

/// Marks a place where a test may kill the process or inject an I/O error. It does nothing unless it is armed.
#[cfg(debug_assertions)]
pub fn failpoint(name: &str) -> std::io::Result<()> {
    use rustix::io::Errno;
    use rustix::process::{Signal, getpid, kill_process};

    fail::fail_point!(name, |action: Option<String>| match action.as_deref() {
        Some("kill") => {
            kill_process(getpid(), Signal::KILL)?;
            std::process::abort()
        }
        Some("enospc") => Err(Errno::NOSPC.into()),
        _ => Err(Errno::IO.into()),
    });
    Ok(())
}

/// Does nothing, since a release build has no failpoints.
#[cfg(not(debug_assertions))]
#[inline(always)]
pub fn failpoint(_name: &str) -> std::io::Result<()> {
    Ok(())
}
