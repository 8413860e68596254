//! File systems of a test's own, on loop devices, FUSE and tmpfs. They need root.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Output, Server, eventually};

/// Runs a program with a path as its last argument, and returns what it prints.
#[track_caller]
pub fn run_on(program: &str, arguments: &[&str], path: &Path) -> String {
    Output::of(Command::new(program).args(arguments).arg(path)).ok()
}

/// A folder to mount on. It is unmounted when dropped.
pub struct Mount {
    pub path: PathBuf,
    _dir: tempfile::TempDir,
}

impl Mount {
    fn empty() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().canonicalize().unwrap().join("mount");
        std::fs::create_dir(&path).unwrap();
        Self { path, _dir: dir }
    }

    pub fn tmpfs(mebibytes: u64) -> Self {
        let mount = Self::empty();
        run_on("mount", &["-t", "tmpfs", "-o", &format!("size={mebibytes}m"), "tmpfs"], &mount.path);
        mount
    }

    /// Shows `source` through FUSE.
    pub fn fuse(source: &Path) -> Self {
        let mount = Self::empty();
        mount.show_through_fuse(source);
        mount
    }

    pub fn show_through_fuse(&self, source: &Path) {
        run_on("bindfs", &[source.to_str().unwrap()], &self.path);
    }

    pub fn unmount(&self) {
        // A child that another test is starting may hold one of its files for a moment.
        eventually("it is unmounted", || Output::of(Command::new("umount").arg(&self.path)).code == 0);
    }

    pub fn text(&self, folder: &str) -> String {
        self.path.join(folder).to_str().unwrap().into()
    }

    /// Grows a file until it takes all the free space, and returns its path.
    pub fn fill(&self) -> PathBuf {
        let path = self.path.join("filler");
        let mut filler = std::fs::File::options().append(true).create(true).open(&path).unwrap();
        let full = std::io::copy(&mut std::io::repeat(1), &mut filler).unwrap_err();
        assert_eq!(full.kind(), std::io::ErrorKind::StorageFull);
        path
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("--lazy").arg(&self.path).output();
    }
}

/// A file system in an image file.
pub struct Disk {
    pub mount: Mount,
    pub image: PathBuf,
    options: Vec<&'static str>,
    _dir: tempfile::TempDir,
}

impl Disk {
    pub fn new(file_system: &str, mebibytes: u64) -> Self {
        Self::made(&std::env::temp_dir(), mebibytes, &[&format!("mkfs.{file_system}"), "-q"], &["-o", "loop"])
    }

    /// It has neither hard links nor an exclusive rename, and its driver is a FUSE daemon.
    pub fn exfat(mebibytes: u64) -> Self {
        Self::made(&std::env::temp_dir(), mebibytes, &["mkfs.exfat"], &["-t", "exfat-fuse", "-o", "loop"])
    }

    /// The image stands in `place`. `mkfs` is a command, and `options` are for `mount`.
    pub fn made(place: &Path, mebibytes: u64, mkfs: &[&str], options: &[&'static str]) -> Self {
        let dir = tempfile::tempdir_in(place).unwrap();
        let image = dir.path().canonicalize().unwrap().join("image");
        std::fs::File::create(&image).unwrap().set_len(mebibytes << 20).unwrap();
        run_on(mkfs[0], &mkfs[1..], &image);
        let disk = Self { mount: Mount::empty(), image, options: options.into(), _dir: dir };
        disk.attach();
        disk
    }

    fn attach(&self) {
        run_on("mount", &[&self.options[..], &[self.image.to_str().unwrap()]].concat(), &self.mount.path);
    }

    /// Stops the file system dead, with its log unflushed. On any other path that would stop this machine's own.
    /// Returns when the cut began.
    pub fn cut_power(&self) -> std::time::Instant {
        let mount = &self.mount.path;
        let device = run_on("findmnt", &["-n", "-o", "SOURCE", "--mountpoint"], mount);
        assert!(device.starts_with("/dev/loop"), "{device}");
        let backing = run_on("losetup", &["-n", "-O", "BACK-FILE"], Path::new(device.trim()));
        assert_eq!(backing.trim(), self.image.to_str().unwrap());
        assert_ne!(std::fs::metadata(mount).unwrap().dev(), std::fs::metadata(&self.image).unwrap().dev());
        let began = std::time::Instant::now();
        run_on("xfs_io", &["-x", "-c", "shutdown"], mount);
        began
    }

    pub fn remount(&self) {
        self.mount.unmount();
        self.attach();
    }

    /// A server whose data folder is on this disk. Not started yet.
    pub fn server(&self, flags: &[&str]) -> Server {
        let mut server = Server::new(flags);
        server.data = self.mount.path.join("data");
        server
    }
}
