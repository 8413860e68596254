//! Reads the CPU time and the memory of a server from /proc.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::ops::Range;

const TICKS_PER_SECOND: f64 = 100.0;
/// The fields of `/proc/PID/stat` with the time in user mode and in the kernel.
const OWN_TICKS: Range<usize> = 11..13;
const TICKS_OF_ENDED_CHILDREN: Range<usize> = 13..15;

/// Returns the ids of a process and of its children, such as nginx's workers.
fn with_children(pid: i32) -> Vec<i32> {
    let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
    let mut pids: Vec<_> = children.split_whitespace().map(|child| child.parse().unwrap()).collect();
    pids.push(pid);
    pids
}

/// Returns the CPU time that a process and its children have used since they started.
pub fn cpu_seconds(pid: i32) -> f64 {
    let ticks: f64 = with_children(pid).into_iter().map(|pid| sum_of_stat_fields(pid, OWN_TICKS)).sum();
    ticks / TICKS_PER_SECOND
}

/// Does the same for a process that has children come and go, as PostgreSQL does.
pub fn cpu_seconds_with_ended_children(pid: i32) -> f64 {
    cpu_seconds(pid) + sum_of_stat_fields(pid, TICKS_OF_ENDED_CHILDREN) / TICKS_PER_SECOND
}

/// Returns the CPU time of this process, and of the children whose end it has waited for.
pub fn own_cpu_seconds() -> f64 {
    sum_of_stat_fields(std::process::id() as i32, OWN_TICKS.start..TICKS_OF_ENDED_CHILDREN.end) / TICKS_PER_SECOND
}

fn sum_of_stat_fields(pid: i32, indices: Range<usize>) -> f64 {
    // A child may have ended since it was listed.
    let Ok(stat) = fs::read_to_string(format!("/proc/{pid}/stat")) else { return 0.0 };
    // The name of the process stands in parentheses and may hold spaces, so fields are counted from its end.
    let (_, after_name) = stat.rsplit_once(") ").unwrap();
    let fields: Vec<_> = after_name.split(' ').collect();
    fields[indices].iter().map(|field| field.parse::<f64>().unwrap()).sum()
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

/// Returns how often the threads of a process have given up a core, or lost it, since they started.
pub fn thread_switches(pid: i32) -> f64 {
    let mut switches = 0.0;
    for thread in fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten() {
        // The thread may have ended since the folder was listed.
        let status = fs::read_to_string(thread.path().join("status")).unwrap_or_default();
        for (_, count) in status.lines().filter_map(|line| line.split_once("ctxt_switches:")) {
            switches += count.trim().parse::<f64>().unwrap();
        }
    }
    switches
}
