% Scores every block of blocks.mat, and saves the result for a study. Put your own method here.
data = load('blocks.mat');
[L, M, B] = size(data.y);
scores = zeros(B, size(data.pilots, 2));   % a row for each block; larger means more likely active
for b = 1:B
    Y = data.y(:, :, b);
    P = data.pilots(:, :, b);
    inverse = inv(Y * Y' / M + data.noise_power * eye(L));
    power = 1 ./ real(sum(conj(P) .* (inverse * P), 1));
    idle = 1 ./ (real(trace(inverse)) * mean(abs(P) .^ 2, 1));
    scores(b, :) = (power - idle) ./ data.gains(:, b).';
end
save('scores.mat', 'scores', '-v7');
