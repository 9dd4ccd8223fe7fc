const RETRY_MS = 2000;

/**
 * Runs `work` again and again, one run at a time. Returns a function that cuts the pause short.
 * @param {() => Promise<unknown>} work
 * @param {number} pauseMs
 */
export function poll(work, pauseMs) {
  let woken = false;
  let resume = () => {};
  async function run() {
    for (;;) {
      woken = false;
      let waitMs = pauseMs;
      try {
        await work();
      } catch (error) {
        console.warn(error);
        waitMs = RETRY_MS;
      }
      if (woken) continue;
      await new Promise((resolve) => {
        resume = () => resolve(undefined);
        setTimeout(resolve, waitMs);
      });
    }
  }
  setTimeout(run); // once every module has loaded
  return () => {
    woken = true;
    resume();
  };
}
