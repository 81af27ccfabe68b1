use super::*;
use std::thread::{scope, sleep};
use std::time::Duration;

fn with_pool<R>(threads: usize, body: impl FnOnce(&Pool) -> R) -> R {
    let pool = &Pool::new(threads);
    scope(|scope| {
        for index in 1..threads {
            scope.spawn(move || pool.work(index));
        }
        let result = body(pool);
        pool.stop();
        result
    })
}

#[test]
fn each_task_runs_once() {
    let runs: Vec<_> = (0..40).map(|_| AtomicUsize::new(0)).collect();
    let all_once = with_pool(4, |pool| {
        (0..5000).all(|round| {
            let tasks = round % runs.len();
            let result = pool.run(tasks, &|i, _| _ = runs[i].fetch_add(1, Relaxed));
            let once =
                |(i, count): (_, &AtomicUsize)| count.swap(0, Relaxed) == usize::from(i < tasks);
            result.is_ok() && runs.iter().enumerate().all(once)
        })
    });
    assert!(all_once);
}

#[test]
fn sleeping_workers_wake_and_the_caller_waits_for_them() {
    let everyone = std::sync::Barrier::new(3);
    let finished = AtomicUsize::new(0);
    let outcome = with_pool(3, |pool| {
        sleep(Duration::from_millis(20));
        let result = pool.run(3, &|_, thread| {
            everyone.wait();
            sleep(Duration::from_millis(10 * thread as u64));
            finished.fetch_add(1 << thread, SeqCst);
        });
        (result, finished.load(SeqCst))
    });
    assert_eq!(outcome, (Ok(()), 0b111));
}

#[test]
fn a_panic_on_a_worker_fails_the_job() {
    let both = std::sync::Barrier::new(2);
    let result = with_pool(2, |pool| {
        pool.run(2, &|_, thread| {
            both.wait();
            assert_eq!(thread, 0);
        })
    });
    assert_eq!(result, Err(Error::Fault));
}
