//! A child process that never outlives its test.

use std::io;
use std::process::{Child, Command, ExitStatus};
use std::sync::{LazyLock, mpsc};
use std::thread;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum Signal {
    Term = libc::SIGTERM,
    Int = libc::SIGINT,
    Hup = libc::SIGHUP,
    Kill = libc::SIGKILL,
    Stop = libc::SIGSTOP,
    Cont = libc::SIGCONT,
}

/// Killed when dropped, and on Linux also when the test process is itself killed.
#[derive(Debug)]
pub struct Process {
    child: Child,
    ended: Option<ExitStatus>,
}

type Order = (Command, mpsc::Sender<io::Result<Child>>);

/// The kernel ties a child's life to the thread that started it, so all are started by one thread that never ends.
static PARENT: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
    let (orders, inbox) = mpsc::channel::<Order>();
    thread::spawn(move || {
        for (mut command, answer) in inbox {
            #[cfg(target_os = "linux")]
            die_with_parent(&mut command);
            let _ = answer.send(command.spawn());
        }
    });
    orders
});

#[cfg(target_os = "linux")]
fn die_with_parent(command: &mut Command) {
    use std::os::unix::process::CommandExt;
    // SAFETY: prctl is a bare system call, so it may run between fork and exec.
    unsafe {
        command.pre_exec(|| {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            Ok(())
        })
    };
}

impl Process {
    #[track_caller]
    pub fn spawn(command: Command) -> Process {
        let program = command.get_program().to_owned();
        let (answer, spawned) = mpsc::channel();
        PARENT.send((command, answer)).expect("the parent thread never ends");
        match spawned.recv().expect("the parent thread always answers") {
            Ok(child) => Process { child, ended: None },
            Err(error) => panic!("can't start {}: {error}", program.display()),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// For its pipes.
    pub fn child(&mut self) -> &mut Child {
        &mut self.child
    }

    /// Does nothing once the process has been seen to end, as its id may be another's by then.
    pub fn signal(&self, signal: Signal) {
        if self.ended.is_none() {
            // SAFETY: kill takes no pointers, and the id is ours until the child is reaped.
            unsafe { libc::kill(self.child.id() as libc::pid_t, signal as i32) };
        }
    }

    /// How it ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.ended = self.child.try_wait().expect("a child can be waited for");
        self.ended
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        self.ended = self.child.wait().ok();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
