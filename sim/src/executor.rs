//! Tasks, and the virtual clock that they sleep on.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[derive(Clone, Default)]
pub struct Executor(Rc<State>);

#[derive(Default)]
struct State {
    now: Cell<Duration>,
    /// A running task's future is out of its place.
    tasks: RefCell<BTreeMap<u64, Option<(BoxedFuture, Waker)>>>,
    ready: Arc<Mutex<VecDeque<u64>>>,
    timers: RefCell<BTreeMap<TimerKey, Alarm>>,
    /// Numbers tasks and timers; of two timers for one moment, the older fires first.
    serial: Cell<u64>,
}

type BoxedFuture = Pin<Box<dyn Future<Output = ()>>>;
type TimerKey = (Duration, u64);
type Alarm = Box<dyn FnOnce()>;

struct TaskWaker(u64, Arc<Mutex<VecDeque<u64>>>);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push_back(self.0);
    }
}

/// Dropping it ends the task at whatever it is waiting for.
#[must_use]
pub struct Task(Executor, u64);

impl Task {
    pub fn is_finished(&self) -> bool {
        !self.0.0.tasks.borrow().contains_key(&self.1)
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let task = self.0.0.tasks.borrow_mut().remove(&self.1);
        drop(task);
    }
}

struct Timer<'a>(&'a Executor, TimerKey);

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.0.0.timers.borrow_mut().remove(&self.1);
    }
}

impl Executor {
    pub fn now(&self) -> Duration {
        self.0.now.get()
    }

    /// How many tasks and timers there have been: two runs that differ anywhere hardly agree on it.
    pub fn steps(&self) -> u64 {
        self.0.serial.get()
    }

    fn next_serial(&self) -> u64 {
        self.0.serial.replace(self.steps() + 1)
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) -> Task {
        let id = self.next_serial();
        let waker = Waker::from(Arc::new(TaskWaker(id, Arc::clone(&self.0.ready))));
        waker.wake_by_ref();
        self.0.tasks.borrow_mut().insert(id, Some((Box::pin(future), waker)));
        Task(self.clone(), id)
    }

    pub fn after(&self, delay: Duration, alarm: impl FnOnce() + 'static) {
        self.schedule(self.now() + delay, Box::new(alarm));
    }

    fn schedule(&self, at: Duration, alarm: Alarm) -> TimerKey {
        let key = (at, self.next_serial());
        self.0.timers.borrow_mut().insert(key, alarm);
        key
    }

    pub async fn sleep(&self, span: Duration) {
        self.timeout(span, std::future::pending::<()>()).await;
    }

    /// `None` if the time runs out first.
    pub async fn timeout<T>(&self, limit: Duration, future: impl Future<Output = T>) -> Option<T> {
        let (mut future, deadline, mut timer) = (pin!(future), self.now() + limit, None);
        poll_fn(|context| match future.as_mut().poll(context) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending if self.now() >= deadline => Poll::Ready(None),
            Poll::Pending => {
                timer.get_or_insert_with(|| {
                    let waker = context.waker().clone();
                    Timer(self, self.schedule(deadline, Box::new(|| waker.wake())))
                });
                Poll::Pending
            }
        })
        .await
    }

    /// Runs everything until `main` ends, and then ends every other task.
    pub(crate) fn run<T: 'static>(&self, main: impl Future<Output = T> + 'static) -> T {
        let result = Rc::new(Cell::new(None));
        let slot = Rc::clone(&result);
        let _main = self.spawn(async move { slot.set(Some(main.await)) });
        loop {
            if let Some(value) = result.take() {
                drop(self.0.tasks.take());
                drop(self.0.timers.take());
                return value;
            }
            let next = self.0.ready.lock().unwrap().pop_front();
            match next {
                Some(id) => self.poll(id),
                None => {
                    let ((at, _), alarm) = self.0.timers.borrow_mut().pop_first().expect("every task waits for ever");
                    self.0.now.set(at);
                    alarm();
                }
            }
        }
    }

    fn poll(&self, id: u64) {
        let Some((mut future, waker)) = self.0.tasks.borrow_mut().get_mut(&id).and_then(Option::take) else { return };
        let is_done = future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready();
        let mut tasks = self.0.tasks.borrow_mut();
        match tasks.get_mut(&id) {
            Some(place) if !is_done => *place = Some((future, waker)),
            _ => _ = tasks.remove(&id),
        }
    }
}

/// Wakes one task. A notice that comes while the task is not waiting is kept for it.
#[derive(Clone, Default)]
pub struct Signal(Rc<(Cell<bool>, Cell<Option<Waker>>)>);

impl Signal {
    pub fn notify(&self) {
        self.0.0.set(true);
        self.0.1.take().into_iter().for_each(Waker::wake);
    }

    pub async fn wait(&self) {
        poll_fn(|context| {
            let is_notified = self.0.0.take();
            self.0.1.set((!is_notified).then(|| context.waker().clone()));
            if is_notified { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
