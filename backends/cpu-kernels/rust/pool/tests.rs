use super::*;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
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
fn a_thread_starts_on_its_own_run_and_takes_over_the_rest_of_a_stalled_one() {
    let both = std::sync::Barrier::new(2);
    let by_caller = std::sync::Mutex::new(Vec::new());
    let result = with_pool(2, |pool| {
        pool.run(8, &|i, thread| {
            if i % 4 == 0 {
                both.wait();
            }
            if thread == 0 {
                by_caller.lock().unwrap().push(i);
            }
            while thread == 1 && by_caller.lock().unwrap().len() < 7 {
                sleep(Duration::from_millis(1));
            }
        })
    });
    assert_eq!((result, by_caller.into_inner().unwrap()), (Ok(()), vec![0, 1, 2, 3, 6, 7, 5]));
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
