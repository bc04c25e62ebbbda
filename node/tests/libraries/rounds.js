// Runs `work` again and again until standard input closes, and gives how often.
module.exports = async function inRounds(work) {
  let isOpen = true;
  process.stdin.on("end", () => (isOpen = false)).resume();
  let rounds = 0;
  while (isOpen) {
    await work(++rounds);
    console.log(rounds);
  }
  return rounds;
};
