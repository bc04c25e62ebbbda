//! The handle on `celery_jobs.py`: a Celery worker and its producer, which know nothing of Sentinel.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{ChildStdout, Stdio};

use slotwise_testkit::Process;

use crate::Access;

pub struct Celery {
    answers: Lines<BufReader<ChildStdout>>,
    process: Process,
}

impl Celery {
    pub fn start(access: &Access) -> Celery {
        let mut python = access.python();
        python.args(["-c", include_str!("../celery_jobs.py"), &access.host, &access.port.to_string()]);
        python.stdout(Stdio::piped()).stdin(Stdio::piped());
        let mut process = Process::spawn(python);
        Celery { answers: BufReader::new(process.child().stdout.take().expect("it is piped")).lines(), process }
    }

    /// Has the same worker as at the start do a new batch of tasks.
    #[track_caller]
    pub fn check(&mut self, batch: &str) {
        writeln!(self.process.child().stdin.as_ref().expect("it is piped"), "{batch}").expect("celery_jobs.py runs");
        let is_done = self.answers.by_ref().map_while(Result::ok).any(|line| line == format!("done {batch}"));
        assert!(is_done, "celery_jobs.py failed at \"{batch}\"; its traceback is above");
    }
}

impl Drop for Celery {
    /// At the end of its input it ends its workers, which a kill would leave behind.
    fn drop(&mut self) {
        drop(self.process.child().stdin.take());
        _ = self.process.child().wait();
    }
}
