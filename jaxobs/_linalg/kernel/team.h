// Loops whose iterations are shared among threads, and may hold further such loops.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <cstdint>
#include <deque>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>

namespace jaxobs {

// The thread that makes a team leads it, and can do all the work alone. Others join by
// calling `help`, whenever they are free. So nobody waits for work that has not begun,
// and a busy thread pool cannot cause a deadlock.
class Team {
 public:
  // Calls `body` on 0 to `count` - 1, and then throws again whatever a call threw.
  void for_each(int count, const std::function<void(int)>& body) {
    if (count == 0) return;
    if (count == 1) return body(0);
    Loop loop{body, count};
    std::unique_lock lock(mutex_);
    open_.push_back(&loop);
    changed_.notify_all();
    while (loop.finished < count) {
      if (loop.begun < count) {
        run_next(loop, lock);
      } else {
        help_or_wait(lock);
      }
    }
    if (loop.error) std::rethrow_exception(loop.error);
  }

  // Cuts 0 to `count` - 1 into even ranges of at most `longest`, for `body(first,
  // size)`. The cuts do not depend on the number of threads, so neither does the
  // rounding.
  template <typename Body>
  void for_ranges(int count, int longest, Body body) {
    const int64_t ranges = (int64_t{count} + longest - 1) / longest;
    for_each(ranges, [&](int64_t range) {
      const int first = count * range / ranges, end = count * (range + 1) / ranges;
      body(first, end - first);
    });
  }

  void help() {
    // A pool whose queue is full runs the task on the thread that offered it.
    if (std::this_thread::get_id() == leader_) return;
    std::unique_lock lock(mutex_);
    while (!dismissed_) help_or_wait(lock);
  }

  void dismiss() {
    std::lock_guard lock(mutex_);
    dismissed_ = true;
    changed_.notify_all();
  }

 private:
  using Lock = std::unique_lock<std::mutex>;

  struct Loop {
    const std::function<void(int)>& body;
    int count, begun = 0, finished = 0;
    std::exception_ptr error = nullptr;
  };

  // The oldest loop is the outermost, so its iterations are the longest.
  void help_or_wait(Lock& lock) {
    if (open_.empty()) {
      changed_.wait(lock);
    } else {
      run_next(*open_.front(), lock);
    }
  }

  void run_next(Loop& loop, Lock& lock) {
    const int index = loop.begun++;
    if (loop.begun == loop.count) {
      open_.erase(std::find(open_.begin(), open_.end(), &loop));
    }
    lock.unlock();
    std::exception_ptr error;
    try {
      loop.body(index);
    } catch (...) {
      error = std::current_exception();
    }
    lock.lock();
    if (error) loop.error = error;
    if (++loop.finished == loop.count) changed_.notify_all();
  }

  const std::thread::id leader_ = std::this_thread::get_id();
  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Loop*> open_;  // The loops with iterations that nobody has begun.
  bool dismissed_ = false;
};

}  // namespace jaxobs
