//! Reads the CPU time and the memory of a server from /proc.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;

const TICKS_PER_SECOND: f64 = 100.0;

/// Returns the ids of a process and of its children, such as nginx's workers.
fn with_children(pid: i32) -> Vec<i32> {
    let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
    let mut pids: Vec<_> = children.split_whitespace().map(|child| child.parse().unwrap()).collect();
    pids.push(pid);
    pids
}

/// Returns the CPU time that a process and its children have used since they started.
pub fn cpu_seconds(pid: i32) -> f64 {
    let ticks: f64 = with_children(pid).into_iter().map(cpu_ticks).sum();
    ticks / TICKS_PER_SECOND
}

fn cpu_ticks(pid: i32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    // The name of the process stands in parentheses and may hold spaces, so fields are counted from its end.
    let (_, after_name) = stat.rsplit_once(") ").unwrap();
    let fields: Vec<_> = after_name.split(' ').collect();

    let user_ticks: f64 = fields[11].parse().unwrap();
    let system_ticks: f64 = fields[12].parse().unwrap();
    user_ticks + system_ticks
}

/// Returns the CPU time of a process during `work`, more finely than the ticks of [`cpu_seconds`] can.
///
/// It leaves out threads that end meanwhile.
pub fn exact_cpu_seconds(pid: i32, work: impl FnOnce()) -> f64 {
    let before = cpu_nanoseconds_by_thread(pid);
    work();
    let after = cpu_nanoseconds_by_thread(pid);

    let mut nanoseconds = 0.0;
    for (thread, used) in after {
        nanoseconds += used - before.get(&thread).unwrap_or(&0.0);
    }
    nanoseconds / 1e9
}

fn cpu_nanoseconds_by_thread(pid: i32) -> HashMap<OsString, f64> {
    let mut by_thread = HashMap::new();
    for thread in fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten() {
        // The thread may have ended since the folder was listed.
        if let Ok(schedstat) = fs::read_to_string(thread.path().join("schedstat"))
            && let Some((first_field, _)) = schedstat.split_once(' ')
            && let Ok(nanoseconds) = first_field.parse()
        {
            by_thread.insert(thread.file_name(), nanoseconds);
        }
    }
    by_thread
}

/// Returns the sum of the highest resident memory of a process and of each of its children.
pub fn peak_mebibytes(pid: i32) -> f64 {
    let kibibytes: f64 = with_children(pid).into_iter().map(peak_kibibytes).sum();
    kibibytes / 1024.0
}

fn peak_kibibytes(pid: i32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let (_, after_label) = status.split_once("VmHWM:").unwrap();
    after_label.split_whitespace().next().unwrap().parse().unwrap()
}

/// Makes [`peak_mebibytes`] start again from the memory that the process has at this moment.
pub fn reset_peak_memory(pid: i32) {
    fs::write(format!("/proc/{pid}/clear_refs"), "5").unwrap();
}
