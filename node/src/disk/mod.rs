//! The real disk: a thread for each lane, so that a slow disk never stalls the loop.

mod files;

use std::sync::{Arc, mpsc};
use std::{io, thread};

pub use files::SystemFiles;
use mio::Waker;
use slotwise_server::disk::{Disk, Files, Job, Lane};

pub struct SystemDisk {
    lanes: Vec<mpsc::Sender<Job>>,
}

impl SystemDisk {
    pub fn start(waker: &Arc<Waker>) -> io::Result<Self> {
        let lanes = Lane::ALL.into_iter().map(|lane| start_lane(lane, waker.clone())).collect::<io::Result<_>>()?;
        Ok(Self { lanes })
    }
}

fn start_lane(lane: Lane, waker: Arc<Waker>) -> io::Result<mpsc::Sender<Job>> {
    let (sender, jobs) = mpsc::channel::<Job>();
    thread::Builder::new().name(format!("disk-{lane:?}").to_lowercase()).spawn(move || {
        for job in jobs {
            job(&SystemFiles);
            // Should waking fail, the loop still finds the result at its next tick.
            let _ = waker.wake();
        }
    })?;
    Ok(sender)
}

impl Disk for SystemDisk {
    fn files(&self) -> &dyn Files {
        &SystemFiles
    }

    fn spawn(&mut self, lane: Lane, job: Job) {
        self.lanes[lane as usize].send(job).expect("a lane runs for as long as the disk exists");
    }

    fn drain(&mut self, lane: Lane) {
        let (sender, reached) = mpsc::channel();
        self.spawn(lane, Box::new(move |_| _ = sender.send(())));
        reached.recv().expect("a lane runs every job");
    }
}
